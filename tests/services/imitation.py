"""Both download services on loopback, with their failures. Their NWP is perfect by default."""

import contextlib
import http.server
import json
import re
import threading
import time
import urllib.parse

import numpy as np
import pandas as pd

AIRPORTS = {"JFK": (40.6386, -73.7622, 7), "LGA": (40.7794, -73.8803, 9), "EHAM": (52.3, 4.76, -4)}
KNOT = 1852 / 3600
DELAY_HOURS = {"ecmwf_ifs": 7, "gfs_global": 7, "ukmo_seamless": 9, "gfs_hrrr": 2, "kma_gdps": 10}
# The names that meta.json is filed under. Some models have none.
DOMAINS = {
    "ecmwf_ifs": "ecmwf_ifs",
    "ncep_gfs025": "gfs_global",
    "ukmo_global_deterministic_10km": "ukmo_seamless",
    "ncep_hrrr_conus": "gfs_hrrr",
}
STREAM_ERROR = "Unexpected error while streaming data: "


def weather(times, latitude):
    """Knots, degrees, °F, % and inHg, which have no more digits than a report."""
    hours = np.asarray((times - pd.Timestamp("2024-01-01")) / pd.Timedelta("1h")) + 99 * round(
        latitude, 2
    )
    wave = np.sin(hours / 7) + np.sin(hours / 17.3)
    return {
        "sknt": (12 + 4 * wave).round(),
        "drct": (200 + 60 * np.sin(hours / 11)).round(-1),
        "gust": (18 + 6 * wave).round(),
        "tmpf": (50 + 9 * np.sin(hours / 5)).round(),
        "relh": (60 + 9 * wave).round(),
        "alti": (30 + 0.1 * wave).round(2),
    }


def _hourly(name, times, latitude, metres_per_second):
    now = weather(times, latitude)
    speed = (KNOT, "m/s") if metres_per_second else (1.852, "km/h")
    return {
        "wind_speed_10m": (now["sknt"] * speed[0], speed[1]),
        "wind_speed_100m": (now["sknt"] * 1.4 * speed[0], speed[1]),
        "wind_gusts_10m": (now["gust"] * speed[0], speed[1]),
        "wind_direction_10m": (now["drct"], "°"),
        "wind_direction_100m": (now["drct"] + 5, "°"),
        "temperature_2m": ((now["tmpf"] - 32) / 1.8, "°C"),
        "relative_humidity_2m": (now["relh"], "%"),
        "pressure_msl": (now["alti"] * 33.8639, "hPa"),
        "temperature_850hPa": ((now["tmpf"] - 50) / 1.8, "°C"),
    }[name]


def refusal(reason, status=400):
    return status, json.dumps({"error": True, "reason": reason})


class Services(http.server.ThreadingHTTPServer):
    """`spoil(path, query, status, text)` may return another status and text."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.requests, self.absent, self.last_report_request = [], set(), 0
        self.spoil = lambda path, query, status, text: None
        self.error_per_day = 0  # In a previous run's temperature.
        self.in_part = {}  # By run: the hours that are out, and a variable that is not.
        self.outside_as = "refusal"  # Or "nan", or "stream". gfs_hrrr covers only America.
        self.keys_of_a_lesser_plan = set()

    def asked(self, parameter):
        return [query[parameter][0] for query in self.requests if parameter in query]

    def reports(self, query):
        if time.time() - self.last_report_request < 1:
            return 429, "Too many requests"
        self.last_report_request = time.time()
        start, end = (pd.Timestamp(query[name][0]).tz_localize(None) for name in ("sts", "ets"))
        times = pd.date_range(start.ceil("h"), end, freq="h")
        times = times[times < min(end, pd.Timestamp(time.time(), unit="s"))]
        lines = [",".join(["station", "valid", "lon", "lat", "elevation", *query["data"]])]
        for name in (re.sub("^K(...)$", r"\1", name) for name in query["station"]):
            north, east, height = AIRPORTS.get(name, (0, 0, 0))
            values = weather(times, north)
            for at, when in enumerate(times if name in AIRPORTS else ()):
                cells = ",".join(f"{values[field][at]:.2f}" for field in query["data"])
                lines.append(
                    f"{name},{when:%Y-%m-%d %H:%M},{east:.4f},{north:.4f},{height:.2f},{cells}"
                )
        return 200, "\n".join([*lines, ""])

    def forecast(self, query):
        query = {name: values[0] for name, values in query.items()}
        latitudes, longitudes = (query[name].split(",") for name in ("latitude", "longitude"))
        is_streamed = len(latitudes) * max(1, len(query["hourly"].split(",")) / 10) >= 10
        if query.get("apikey") in self.keys_of_a_lesser_plan:
            return refusal("The supplied API key is not valid for this API", 403)
        if (model := query["models"]) not in DELAY_HOURS:
            return refusal(f"Cannot initialize MultiDomains from invalid String value {model}")
        if "run" not in query:
            times = pd.date_range(query["start_date"], f"{query['end_date']}T23", freq="h")
        elif "start_date" in query:
            return refusal("Parameter 'start_date' must not be set")
        else:
            run = pd.Timestamp(query["run"])
            is_out = run.timestamp() + 3600 * DELAY_HOURS[model] <= time.time()
            first = "2024-03-14" if model == "ecmwf_ifs" else "2026-04-02"
            is_kept = query["run"] >= first and not (query["run"] < "2024-11-12" and run.hour % 12)
            if not (is_out and is_kept) or query["run"] in self.absent:
                if is_streamed:
                    return 200, f"{STREAM_ERROR}modelRunUnavailable(model: App.{model})"
                return refusal(f"The requested model run is not available. Model: {model}")
            times = pd.date_range(run, periods=int(query["forecast_hours"]), freq="h")
        places = []
        hours, late = self.in_part.get(query.get("run"), (len(times), ""))
        for north, east in zip(latitudes, longitudes, strict=True):
            is_outside = model == "gfs_hrrr" and float(east) > -50
            if is_outside and self.outside_as == "refusal":
                return refusal("No data is available for this location")
            if is_outside and self.outside_as == "stream":
                return 200, f"[{STREAM_ERROR}noDataAvailableForThisLocation"
            hourly, units = {"time": list(times.strftime("%Y-%m-%dT%H:%M"))}, {"time": "iso8601"}
            for name in query["hourly"].split(","):
                plain, _, day = name.partition("_previous_day")
                plain = name if day and "hPa" in name else plain
                try:
                    values, units[name] = _hourly(
                        plain, times, float(north), query.get("wind_speed_unit") == "ms"
                    )
                except KeyError:
                    return refusal(f"Cannot initialize Variable from invalid String value {name}")
                error = self.error_per_day * int(day or 0) * (plain == "temperature_2m")
                hourly[name] = (values + error).round(4).tolist()
                hourly[name][hours:] = [None] * (len(times) - hours)
                is_unkept = day and model == "ecmwf_ifs" and query["end_date"] < "2025-10"
                if name == late or is_outside or is_unkept:
                    hourly[name], units[name] = [None] * len(times), "undefined"
            place = {"latitude": round(float(north), 1), "longitude": round(float(east), 1)}
            place = dict.fromkeys(place, np.nan) if is_outside else place
            places.append(
                place | {"utc_offset_seconds": 0, "hourly_units": units, "hourly": hourly}
            )
        text = json.dumps(places if len(places) > 1 else places[0], separators=(",", ":"))
        return 200, text.replace("NaN", "nan")

    def meta(self, path):
        if (domain := path.split("/")[-3]) not in DOMAINS:
            return refusal("Not Found", 404)
        seconds = 3600 * DELAY_HOURS[DOMAINS[domain]] - 900
        times = {"last_run_initialisation_time": 0, "last_run_availability_time": seconds}
        return 200, json.dumps(times)


class _Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        address, services = urllib.parse.urlsplit(self.path), self.server
        services.requests.append(query := urllib.parse.parse_qs(address.query))
        if address.path == "/cgi-bin/request/asos.py":
            reply = services.reports(query)
        elif address.path == "/v1/forecast":
            reply = services.forecast(query)
        else:
            reply = services.meta(address.path)
        status, text, *length = services.spoil(address.path, query, *reply) or reply
        if STREAM_ERROR in text and len(services.requests) % 2:
            # Older servers send that as a chunk, and then break the connection.
            head = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"
            self.wfile.write(head + b"%x\r\n%s\r\n" % (len(text.encode()), text.encode()))
            return
        self.send_response(status)
        for promised in length:
            self.send_header("Content-Length", str(promised))
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def running():
    with Services() as services:
        threading.Thread(target=services.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield services
        finally:
            services.shutdown()

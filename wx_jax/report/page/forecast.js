// The forecast: a table and a meteogram of the chosen station, and a map that chooses one.
"use strict";

function bandsAt(data, { series }, at) {
  return data.bands.flatMap((share, n) => {
    const style = { name: `${share}% interval`, times: data.times, color: COLOURS[0], opacity: share > 70 ? 0.18 : 0.3 };
    return series[`low${n}`] ? [{ ...style, low: series[`low${n}`](at), high: series[`high${n}`](at) }] : [];
  });
}

// The chances come first, where a phone shows them.
function byHour(data, variables, at, caption) {
  const ordered = [...variables.filter((one) => one.probability), ...variables.filter((one) => !one.probability)];
  const columns = ordered.map((variable) => {
    const [mean, [widest]] = [variable.series.mean(at), bandsAt(data, variable, at)];
    const write = writer(variable, widest?.high ?? mean);
    return mean.map((value, row) => {
      if (value == null) return "";
      if (variable.probability) return element("span", { className: "chance", style: `--chance: ${value}` }, write(value));
      return box("", write(value), " ", element("small", {}, widest?.low[row] == null ? "" : `${write(widest.low[row])} to ${write(widest.high[row])}`));
    });
  });
  const rows = data.times.map((time, row) => [stamp(time).slice(5), ...columns.map((cells) => cells[row])]);
  return table(["Time", ...ordered.map(titled)], rows, caption);
}

function meteogram(target, data, variable, at) {
  const { mean, observed, nwp } = variable.series;
  const lines = [{ name: variable.probability ? "chance" : "forecast", times: data.times, y: mean(at), color: COLOURS[0] }];
  if (nwp) lines.push({ name: "NWP", times: data.times, y: nwp(at), color: NWP_COLOUR, dash: "dash" });
  if (observed) lines.push({ name: "observed", times: data.past, y: observed(at) });
  plotOverTime(target, variable, { lines, bands: bandsAt(data, variable, at), issued: data.issued, first: data.past[0], height: variable.probability ? 170 : 250 });
}

async function showMap(page, data, variable, choose) {
  const map = box("map");
  page.append(panel(`The highest forecast: ${titled(variable)}`, note("Click a station to choose it."), map));
  const placed = data.stations.slice(0, data.places.east.length);
  const color = placed.map((_, at) => Math.max(...variable.series.mean(at).map((value) => value ?? -Infinity)));
  const points = mapPoints(data.places, placed, { color, colorscale: "Viridis", showscale: true, colorbar: { thickness: 12, outlinewidth: 0 } });
  const write = writer(variable, color);
  points.hovertext = points.text.map((name, at) => `${name}<br>${write(color[at])} ${plain(variable.unit)}`);
  await plot(map, [points], mapLayout(data.places));
  map.on("plotly_click", ({ points: [point] }) => {
    choose(point.pointIndex);
    page.scrollIntoView();
  });
}

function showForecast(data) {
  const variables = data.variables.map((variable) => ({ ...variable, series: unpackAll(variable.series) }));
  const station = picker("forecast-station", "Station", data.stations, draw);
  const [hours, panels] = [box("hours"), variables.map((variable) => panel(titled(variable), box("meteogram")))];
  const issued = `issued ${stamp(data.issued)} ${REPORT.clock.name}`;
  const remarks = [
    `By ${data.model}, ${issued}.`,
    data.bands.length ? `Beside each value is its ${data.bands[0]}% interval.` : "",
    variables.some(isDirection) ? "Direction is where the wind comes from." : "",
    data.stride > 1 ? `One step in ${data.stride} is shown.` : "",
    data.stations.length < data.allStations ? `${data.stations.length} of ${data.allStations} stations are shown.` : "",
  ];
  const page = section("Forecast", note(remarks.join(" ")), box("controls sticky", station.label), hours, ...panels);

  function draw() {
    const about = `${station.text}, ${issued}`;
    // A runway belongs to some stations only.
    const shown = variables.filter(({ series }) => series.mean?.(station.at).some((value) => value != null));
    hours.replaceChildren(byHour(data, shown, station.at, about));
    variables.forEach((variable, n) => {
      [panels[n].hidden, panels[n].about.textContent] = [!shown.includes(variable), about];
      if (!panels[n].hidden) meteogram(panels[n].lastChild, data, variable, station.at);
    });
  }

  draw();
  if (data.places && data.stations.length > 1) showMap(page, data, variables[0], station.choose);
}

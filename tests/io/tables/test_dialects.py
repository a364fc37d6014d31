"""A few lines in each producer's layout, with the values worked out by hand."""

import numpy as np
import pytest

import wx_jax as wx
from tests.io.files import read, silently, times

NAN = np.nan
RECORD = (
    "0000{}2021030{}00004+52100+005180FM-12+000299999V020{}220001CN0100001N9{}+00101102001ADDAA1\n"
)
# Name, text, station, first time, and each row's speed, direction and temperature.
FILES = {
    "mesonet": (
        "asos.txt",
        "#DEBUG: Format Typ    -> comma\n#DEBUG: Entries Found -> 3\n"
        "station,valid,tmpf,drct,sknt,p01i,alti,skyc1\n"
        "KAAA,2021-03-01 00:53,50.00,360.00,10.00,T,29.92,OVC\n"
        "KAAA,2021-03-01 01:53,M,0.00,0.00,0.00,29.92,M\n"
        "KAAA,2021-03-01 02:53,32.00,M,5.00,M,M,CLR\n",
        "KAAA",
        "2021-03-01T00:53",
        [[5.144, 360, 10], [0, NAN, NAN], [2.572, NAN, 0]],
    ),
    "isd": (
        "isd.csv",
        '"STATION","DATE","LATITUDE","LONGITUDE","NAME","WND","TMP"\n'
        '"01234599999","2021-03-01T00:00:00","52.1","5.18","A, B","270,1,N,0046,1","-0015,1"\n'
        '"01234599999","2021-03-01T01:00:00","52.1","5.18","A, B","999,9,C,0000,1","+9999,9"\n'
        '"01234599999","2021-03-01T02:00:00","52.1","5.18","A, B","090,1,N,0400,3","+0100,5"\n',
        "01234599999",
        "2021-03-01T00:00",
        [[4.6, 270, -1.5], [0, NAN, NAN], [NAN, 90, 10]],
    ),
    "isd records": (
        "012345-99999-2021",
        RECORD.format("01234599999", 1, "2701N00461", "-00151")
        + RECORD.format("01234599999", 2, "9999999999", "+01001"),
        "01234599999",
        "2021-03-01T00:00",
        [[4.6, 270, -1.5], [NAN, NAN, 10]],
    ),
    "isd-lite": (
        "012345-99999-2021",
        "2021 03 01 00   -15   -30 10200   270    46     8 -9999 -9999\n"
        "2021 03 01 02 -9999 -9999 -9999     0     0     8     0 -9999\n",
        "012345-99999",
        "2021-03-01T00:00",
        [[4.6, 270, -1.5], [0, NAN, NAN]],
    ),
    "ndbc": (
        "41001h2021.txt",
        "#YY  MM DD hh mm WDIR WSPD GST   PRES  ATMP\n#yr  mo dy hr mn degT m/s  m/s    hPa  degC\n"
        "2021 03 01 00 10  99  4.0 99.0 9999.0 999.0\n2021 03 01 00 20 999 99.0  5.0  999.0  20.0\n"
        "2021 03 01 00 30   0  2.0   MM     MM    MM\n",
        "41001",
        "2021-03-01T00:10",
        [[4, 99, NAN], [NAN, NAN, 20], [2, 0, NAN]],
    ),
    "ndbc continuous winds": (
        "wpow1c2021.txt",
        "#YY  MM DD hh mm WDIR WSPD GDR GST GTIME ATMP\n#yr  mo dy hr mn degT m/s degT m/s hhmm degC\n2021 03 01 00 10 120 4.0 999 99.0 9999 3.0\n",
        "WPOW1",
        "2021-03-01T00:10",
        [[4, 120, 3]],
    ),
    "mesonet in local time": (
        "asos.txt",
        "#DEBUG: Time Zone     -> America/Chicago\nstation,valid,tmpc,drct,sped\nAAA,2021-03-01 00:53,5,90,10\n",
        "AAA",
        "2021-03-01T06:53",
        [[4.47, 90, 5]],
    ),
    "old ndbc": (
        "41001h1996.txt",
        "YY MM DD hh WD   WSPD BAR    ATMP\n96 03 01 05 120  4.0 1010.0 12.0\n",
        "41001",
        "1996-03-01T05:00",
        [[4, 120, 12]],
    ),
    "dwd": (
        "produkt.txt",
        "STATIONS_ID;MESS_DATUM;QN_3;   F;   D;TT_TU;eor\n         44;2021030100;   10;   4.2; 150;-999;eor\n"
        "         44;2021030101;   10;   0.8; 990; 2.5;eor\n",
        "44",
        "2021-03-01T00:00",
        [[4.2, 150, NAN], [0.8, NAN, 2.5]],
    ),
    "dwd in CET": (
        "produkt.txt",
        "STATIONS_ID;MESS_DATUM;  QN;FF_10;DD_10;TT_10;eor\n44;199903010110;1;4.2;150;3.0;eor\n",
        "44",
        "1999-03-01T00:10",
        [[4.2, 150, 3]],
    ),
    "knmi": (
        "uurgeg.txt",
        "SOURCE: KNMI\n\nHH = time (1, 2, ..., 24)\nFF = wind, in 0.1 m/s\n\n# STN,YYYYMMDD,   HH,   DD,   FH,   FF,    T,   RH,    U\n\n"
        "  999,20210228,   24,  200,   40,   30,  -12,   -1,   96\n  999,20210301,    1,  990,   10,   10,     ,    5,   97\n",
        "999",
        "2021-03-01T00:00",
        [[3, 200, -1.2], [1, NAN, NAN]],
    ),
    "toa5": (
        "CR1000_Table1.dat",
        '"TOA5","Mast 1","CR1000","1","Std.16","CPU:a.CR1","1","Table1"\n'
        '"TIMESTAMP","RECORD","WS_S_WVT","WindDir_D1_WVT","WindDir_SD1_WVT","WS_Max","AirTF_Avg"\n'
        '"TS","RN","miles/hour","Deg","Deg","miles/hour","Deg F"\n"","","WVc","WVc","WVc","Max","Avg"\n'
        '"2021-02-28 24:00:00",1,10,45,3,20,"NAN"\n"2021-03-01 00:10:00",2,"NAN",50,3,20,41\n',
        "Mast 1",
        "2021-03-01T00:00",
        [[4.47, 45, NAN], [NAN, 50, 5]],
    ),
    "open-meteo": (
        "site.csv",
        "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation\n19.1,72.9,6.0,19800,Asia/Kolkata,IST\n\n"
        "time,wind_speed_80m (km/h),wind_speed_10m (km/h),wind_direction_80m (°),wind_direction_10m (°),temperature_2m (°F)\n"
        "2021-03-01T05:30,72.0,36.0,10,20,86.0\n",
        "site",
        "2021-03-01T00:00",
        [[10, 20, 30]],
    ),
    "meteostat": (
        "10637.csv",
        "year,month,day,hour,temp,temp_source,wdir,wdir_source,wspd,wspd_source\n2021,3,1,0,2.5,metar,80,metar,18.0,metar\n",
        "10637",
        "2021-03-01T00:00",
        [[5, 80, 2.5]],
    ),
    "meteostat without a header": (
        "10637.csv",
        "2021-03-01,0,2.5,1.0,90,,,80,18.0,,1020.1,,2\n2021-03-01,1,2.0,1.0,90,0.0,,,7.2,,1020.1,,\n",
        "10637",
        "2021-03-01T00:00",
        [[5, 80, 2.5], [2, NAN, 2]],
    ),
    "airport": (
        "S7.csv",
        "DateTime,V,DIR,SLP,TP,RH\n2020-05-01-00:00:00,2,90,1000,283.15,50\n2020-05-01-01:00:00,-9999.0,-9999,1000,-9999,50\n",
        "S7",
        "2020-05-01T00:00",
        [[2, 90, 10], [NAN, NAN, NAN]],
    ),
}


@pytest.mark.parametrize("dialect", FILES)
def test_a_dialect_is_read_without_a_warning(dialect, tmp_path):
    name, text, station, first, expected = FILES[dialect]
    obs = silently(read, tmp_path, text, name)
    assert (obs["station"].values.tolist(), times(obs)[0]) == ([station], first)
    found = obs[["wind_speed", "wind_direction", "temperature"]].to_dataarray().values[..., 0].T
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_each_column_has_its_own_codes(tmp_path):
    np.testing.assert_array_equal(
        read(tmp_path, FILES["ndbc"][1])["pressure"][:, 0], [NAN, 999, NAN]
    )
    knmi = read(tmp_path, FILES["knmi"][1], columns={"FH": "wind_speed"}).squeeze()
    np.testing.assert_allclose(
        knmi[["wind_speed", "precipitation", "humidity"]].to_dataarray(),
        [[4, 1], [0, 0.5], [96, 97]],
    )


def test_other_heights_keep_their_names_in_standard_units(tmp_path):
    nwp = read(tmp_path, FILES["open-meteo"][1], reader=wx.read_nwp)
    assert nwp["wind_speed_80m"].dims == ("time",)
    assert (nwp["wind_speed_80m"].item(), nwp["wind_speed_80m"].attrs["units"]) == (20, "m s-1")


def test_a_zone_that_the_producer_fixes_outranks_the_hint(tmp_path):
    assert times(read(tmp_path, FILES["dwd"][1], timezone="Europe/Berlin"))[0] == "2021-03-01T00:00"
    assert times(read(tmp_path, FILES["toa5"][1], timezone="-07:00"))[0] == "2021-03-01T07:00"


def test_open_meteo_s_numbered_locations_go_to_the_nearest_stations(tmp_path):
    text = (
        "location_id,latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation\n"
        "0,50.0,4.0,1.0,3600,CET,CET\n1,40.0,-3.0,1.0,0,GMT,GMT\n\n"
        "location_id,time,wind_speed_10m (m/s)\n0,2021-03-01T01:00,1\n0,2021-03-01T02:00,1\n1,2021-03-01T00:00,2\n1,2021-03-01T01:00,2\n\n"
        "location_id,time,wind_speed_10m_max (m/s),rain_sum (mm)\n0,2021-03-01,9,0\n1,2021-03-01,9,0\n"
    )
    (tmp_path / "sites.csv").write_text("station,lat,lon\nA,40.02,-3\nB,50,4.03\n")
    with pytest.warns(wx.DataWarning, match="nearest point|several steps"):
        nwp = read(tmp_path, text, reader=wx.read_nwp, stations=tmp_path / "sites.csv")
    assert nwp["wind_speed"].sel(station=["A", "B"]).values.tolist() == [[2, 1], [2, 1]]


@pytest.mark.parametrize(
    "text",
    [
        "TIME,WSPD,WDIR,WPGT\n2021-03-01 00:00,18.52,90,30\n2021-03-01 01:00,0,90,30\n",
        "STATION,VALID,SKNT,DRCT\nKAAA,2021-03-01 00:00,10,90\nKAAA,2021-03-01 01:00,0,90\n",
        "Time,Wspd,Wspd Source\n2021-03-01 00:00,18.52,metar\n2021-03-01 01:00,0,metar\n",
        "Station,Valid,Sknt,Drct\nKAAA,2021-03-01 00:00,10,90\nKAAA,2021-03-01 01:00,0,90\n",
    ],
    ids=["METEOSTAT", "MESONET", "Meteostat", "Mesonet"],
)
def test_headers_in_another_case_keep_the_producers_units(text, tmp_path):
    (tmp_path / "export.csv").write_text(text)
    speed = wx.read_observations(tmp_path / "export.csv")["wind_speed"]
    np.testing.assert_allclose(speed.values.ravel(), [5.144, 0], atol=1e-3)

"""Files that give one value at a time. Each holds the same two channels, in the layout of some tool."""

import json
from datetime import UTC, datetime

import numpy as np
import pytest

from lkis_stream.errors import DataError
from lkis_stream.formats.history import readings
from lkis_stream.formats.records import Decoder
from tests.collectors import (
    START,
    adapter,
    as_json,
    as_line,
    collectd,
    iso,
    otlp_json,
    otlp_metrics,
    otlp_point,
    tag_value,
    telegraf_scans,
)

COUNT = 30
TIMES = (START + 10 * np.arange(COUNT)).tolist()
VALUES = {"oil_temp": (60 + np.arange(COUNT) / 4).tolist(), "oil_bar": (4 - np.arange(COUNT) / 8).tolist()}
STACKED = [(name, time, value) for name, own in VALUES.items() for time, value in zip(TIMES, own, strict=True)]
IN_TURN = sorted(STACKED, key=lambda each: each[1])


def lines(header, pattern, values=IN_TURN):
    return "\n".join([header, *(pattern(*each) for each in values)]).strip() + "\n"


def wincc(name, time, value):
    days = (time / 86_400 + 25_569) * 1e6
    return f'"{name}";"{datetime.fromtimestamp(time, UTC):%d.%m.%Y %H:%M:%S}";' + f"{value};1;{days:.4f}".replace(
        ".", ","
    )


INFLUX = "#group,false,false,true,false,false,true,true\n#datatype,string,long,dateTime,dateTime,double,string,string\n"
INFLUX += "#default,_result,,,,,,\n,result,table,_start,_time,_value,_field,_measurement"
MATRIX = [
    {
        "metric": {"__name__": name, "job": "press"},
        "values": [[time, str(x)] for time, x in zip(TIMES, own, strict=True)],
    }
    for name, own in VALUES.items()
]
LAYOUTS = {
    "Grafana, stacked": lines('\ufeff"Series";"Time";"Value"', lambda n, t, x: f'"{n}";"{iso(t)}";{x}', STACKED),
    "historian": lines("TagName,DateTime,Value,Quality,Unit", lambda n, t, x: f"{n},{iso(t)},{x},192,{n[4:]}"),
    "milliseconds apart": lines("time,tag,value", lambda n, t, x: f"{t + 0.004 * (n == 'oil_bar')},{n},{x}"),
    "Home Assistant": lines("entity_id,state,last_changed", lambda n, t, x: f"{n},{x},{iso(t)}", STACKED),
    "WinCC": lines('"VarName";"TimeString";"VarValue";"Validity";"Time_ms"', wincc)
    + '"$RT_OFF$";"14.03.2025 06:08:15";0;2;45730255729,1\n',
    "InfluxDB, a table each": "\n".join(
        lines(
            INFLUX, lambda n, t, x, at=at: f",,{at},{iso(START)},{iso(t)},{x},{n},press", STACKED[at * COUNT :][:COUNT]
        )
        for at in range(2)
    ),
    "line protocol": "# DML\n"
    + "".join(f"press oil_temp={a},oil_bar={b} {t * 10**9}\n" for t, a, b in zip(TIMES, *VALUES.values(), strict=True)),
    "Prometheus": json.dumps({"status": "success", "data": {"resultType": "matrix", "result": MATRIX}}, indent=1),
    "CloudWatch": json.dumps(
        {
            "MetricDataResults": [
                {"Id": "m", "Label": n, "Timestamps": [*map(iso, TIMES[::-1])], "Values": x[::-1]}
                for n, x in VALUES.items()
            ]
        }
    ),
    "tag records": lines("", lambda n, t, x: tag_value(t, n, x).decode()),
    "adapter records": lines("", lambda n, t, x: adapter(t, n, x).decode()),
    "OTLP records": lines("", lambda n, t, x: otlp_json(t, {n: x}).decode()),
}


@pytest.mark.parametrize("content", LAYOUTS.values(), ids=LAYOUTS)
def test_a_long_layout_needs_no_flag(read, content):
    history, rows = read(content)
    assert (history.channels, len(history.streams), rows.times.tolist()) == (tuple(VALUES), 1, TIMES)
    assert rows.values.T.tolist() == list(VALUES.values())
    assert read(content, wanted=["Oil Bar"])[1].values[:, 0].tolist() == VALUES["oil_bar"]


def test_an_influx_query_of_one_field_has_no_channel_for_its_table(read):
    history, rows = read(lines(INFLUX, lambda n, t, x: f",,0,{iso(START)},{iso(t)},{x},{n},press", STACKED[:COUNT]))
    assert (history.channels, rows.times.tolist()) == (("oil_temp",), TIMES)


def test_a_tag_that_names_the_machine_makes_streams(read):
    rows = [f",,0,{iso(START)},{iso(t)},{x + at},{n},press,P{at}" for at in (1, 2) for n, t, x in STACKED]
    history, found = read("\n".join([INFLUX + ",unit_id", *rows]))
    assert (history.streams, history.channels, len(found)) == (["P1", "P2"], tuple(VALUES), 2 * COUNT)
    assert found.values[:2].tolist() == [[61, 5], [62, 6]]
    history, _ = read("\n".join([INFLUX + ",unit_id", *rows]), key_column="_field,unit_id")
    assert history.streams[:2] == ["oil_temp,P1", "oil_bar,P1"]


def test_any_other_column_that_tells_series_apart_goes_into_the_name_and_a_remark_does_not(read):
    rows = [
        f"{t},{n},{x},{side},{'checked' * (t == TIMES[9])}" for n, t, x in STACKED[:COUNT] for side in ("in", "out")
    ]
    history, _ = read("\n".join(["time,tag,value,side,note", *rows, f"{START},rpm,9,in,"]))
    assert history.channels == ('oil_temp{side="in"}', 'oil_temp{side="out"}', "rpm")


@pytest.mark.parametrize(("good", "bad"), [(192, 0), ("Good", "Bad"), (0, 1)])
def test_readings_of_bad_quality_are_missing_and_said_to_be(read, good, bad):
    history, rows = read(lines("Tag,Time,Value,Quality", lambda n, t, x: f"{n},{t},{x},{bad if x == 61 else good}"))
    assert np.argwhere(np.isnan(rows.values)).tolist() == [[4, 0]]
    assert "'Quality': 1 " in history.oddities()[0]


@pytest.mark.parametrize("encode", [as_line, lambda metric: as_json(metric) + b"\n"])
def test_a_file_of_telegraf_metrics_gets_the_names_of_the_topic(read, encode):
    content = b"".join(encode(metric) for host in "ab" for scan in telegraf_scans(5, host=host) for metric in scan)
    history, rows = read(content, columns="disk.used_percent,mem.used_percent")
    shares = dict(zip(history.channels, rows.values[0].round().tolist(), strict=True))
    assert shares == {'disk.used_percent{path="/"}': 41, 'disk.used_percent{path="/data"}': 78, "mem.used_percent": 37}
    assert (history.streams, len(rows)) == (["a", "b"], 10)
    with pytest.raises(DataError, match="would both feed the channel 'used_percent'"):
        read(content, wanted=["used_percent"])


@pytest.mark.parametrize("values", [STACKED, IN_TURN], ids=["stacked", "in turn"])
def test_an_unknown_layout_stops_and_names_the_flag_that_reads_it(read, values):
    content = lines("when,what,level", lambda n, t, x: f"{iso(t)},{n},{x}", values)
    with pytest.raises(DataError, match="--name-column 'what'"):
        read(content)
    assert read(content, name_column="what")[1].values.T.tolist() == list(VALUES.values())


def test_series_that_nothing_tells_apart_are_not_poured_together(read):
    with pytest.raises(DataError, match=r"several values for one time.*--key-column"):
        read(lines("time,tag,value", lambda n, t, x: f"{t},{n},{x}\n{t},{n},{x + 9}"))
    with pytest.raises(DataError, match="pass --key-column 'Series'"):
        read(LAYOUTS["Grafana, stacked"], wanted=["Value"])


def test_what_was_read_as_a_wide_file_still_is(read):
    history, _ = read(LAYOUTS["historian"], key_column="TagName")
    assert (history.streams, history.channels) == (list(VALUES), ("Value", "Quality"))
    assert read(lines("time,name,value", lambda n, t, x: f"{t},{n},{x}", STACKED[:COUNT]))[0].channels == ("value",)
    described = lines("time,tag,name,value", lambda n, t, x: f"{t},{n},the {n},{x}")
    assert read(described, wanted=["value"], key_column="tag")[0].streams == list(VALUES)
    batches = lines("time,name,value", lambda n, t, x: f"{t},batch {t // 100},{x}", STACKED[:COUNT])
    assert read(batches)[0].channels == read(batches, wanted=["value"])[0].channels == ("value",)


def test_a_series_of_a_few_words_is_a_status_and_one_of_many_is_text(read):
    extra = [
        (name, t, word) for t in TIMES for name, word in (("mode", ["ON", "IDLE"][t > TIMES[9]]), ("log", f"line {t}"))
    ]
    history, rows = read(lines("time,tag,value", lambda n, t, x: f"{t},{n},{x}", STACKED + extra))
    assert (history.channels, history.statuses) == ((*VALUES, "mode"), {"mode"})
    assert [history.words[int(place)] for place in rows.values[9:11, 2]] == ["ON", "IDLE"]


def test_a_file_past_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(readings, "MAX_VALUES", 50)
    for layout in ("historian", "Prometheus"):
        with pytest.raises(DataError, match="may hold 50 values"):
            read(LAYOUTS[layout])


ITEMS = {"oil_temp": "41001", "oil_bar": "52310"}


@pytest.mark.parametrize("values", [STACKED, IN_TURN], ids=["stacked", "in turn"])
@pytest.mark.parametrize(("header", "more"), [("itemid,clock,value,ns", ",{}"), ("TagId,Time,Value", "")])
def test_series_may_be_named_by_numbers(read, header, more, values):
    content = lines(header, lambda n, t, x: f"{ITEMS[n]},{t},{x}{more.format(t * 7919 % 1000)}", values)
    history, rows = read(content)
    assert (history.channels, rows.times.tolist()) == (tuple(ITEMS.values()), TIMES)
    assert rows.values.T.tolist() == list(VALUES.values())


def test_a_model_that_took_the_item_for_a_channel_still_gets_it(read):
    content = lines("itemid,clock,value", lambda n, t, x: f"{ITEMS[n]},{t},{x}", STACKED)
    assert read(content, wanted=["itemid", "value"])[1].values[0].tolist() == [41001, 60]


@pytest.mark.parametrize(
    ("header", "values"), [("itemid,clock", STACKED), ("itemid,clock", IN_TURN), ("sensorid,time", STACKED)]
)
def test_items_with_several_values_are_streams(read, header, values):
    history, rows = read(lines(f"{header},low,high", lambda n, t, x: f"{ITEMS[n]},{t},{x},{x + 1}", values))
    assert (history.streams, history.channels) == (list(ITEMS.values()), ("low", "high"))
    assert [own.values[:, 0].tolist() for _, own in rows.groups(rows.streams)] == list(VALUES.values())


def test_the_end_of_summer_time_begins_no_stream(read):
    rows = (f"{START + 600 * n - 3600 * (n > 30)},{'CET' if n > 30 else 'CEST'},1.5,{n % 7}\n" for n in range(60))
    assert not read("time,zone,a,b\n" + "".join(rows))[0].has_keys


@pytest.mark.parametrize("options", [{}, {"name_column": "tag"}])
def test_an_empty_name_column_is_named_as_the_cause(read, options):
    with pytest.raises(DataError, match="'tag' is empty in every row"):
        read(lines("time,tag,value", lambda _, t, x: f"{t},,{x}"), **options)
    assert read(lines("time,tag,value", lambda _, t, x: f"{t},,{x}", STACKED[:COUNT]))[0].channels == ("value",)


def test_a_first_line_of_many_pairs_is_no_line_protocol(read):
    details = "logger," + ",".join(f"gain{number}=1" for number in range(60))
    history, rows = read(lines(f"{details}\ntime,a,b", lambda _, t, x: f"{t},{x},{x + 1}", STACKED[:COUNT]))
    assert (history.channels, rows.times.tolist()) == (("a", "b"), TIMES)


def test_a_damaged_line_of_line_protocol_is_named(read):
    with pytest.raises(DataError, match=f"line {COUNT + 2} is not line protocol: 'press oil_temp'"):
        read(LAYOUTS["line protocol"] + "press oil_temp\n")
    with pytest.raises(DataError, match="line 2 is not line protocol"):
        read(LAYOUTS["line protocol"].replace("oil_bar=4.0 ", "oil_bar= "))


def test_an_idle_delta_sum_is_zero_in_a_file_as_on_a_topic(read):
    def record(row, host):
        time, busy = START + 10 * row, host == "a" and row % 3 == 1
        counted = {"name": "errors", "sum": {"aggregationTemporality": 1, "dataPoints": [otlp_point(time, 2)]}}
        load = {"name": "load", "gauge": {"dataPoints": [otlp_point(time, 0.5)]}}
        return otlp_metrics([load, *[counted] * busy], host_name=host)

    busy, idle = ([record(row, host) for row in range(9)] for host in "ab")
    history, rows = read(b"\n".join(busy + idle))
    assert (history.channels, history.streams) == (("load", 'errors{temporality="delta"}'), ["a", "b"])
    assert [own.values[:, 1].tolist() for _, own in rows.groups(rows.streams)] == [[0, 2, 0] * 3, [0] * 9]
    assert Decoder(history.channels[1:]).decode([None] * 9, busy, [0] * 9).values.ravel().tolist() == [0, 2, 0] * 3
    assert read(b"\n".join(idle), wanted=history.channels)[1].values.tolist() == [[0.5, 0]] * 9
    assert read(b"\n".join(busy), wanted=["errors"])[1].values.tolist() == [[2]] * 3, "a name without the mark"
    with pytest.raises(DataError, match=r"the model needs 'errors.*but the file has the series 'load'"):
        read(b"\n".join(idle), wanted=['errors{service.name="mail",temporality="delta"}'])


def test_a_models_series_without_any_time_is_named(read):
    with pytest.raises(DataError, match="no value of 'rpm' has a time"):
        read(LAYOUTS["line protocol"] + "pump rpm=900\n", wanted=["rpm"])


@pytest.mark.parametrize("values", [{"rx": 3, "tx": 5}, {"rx": 3}])
def test_a_file_of_collectds_records_gets_the_names_of_the_topic(read, values):
    history, rows = read(b"\n".join(collectd(time, values, host=host) for time in TIMES for host in "ab"))
    assert (history.channels, history.streams) == (tuple(f"interface-eth0.if_octets.{n}" for n in values), ["a", "b"])
    assert rows.values.tolist() == [[*values.values()]] * 2 * COUNT

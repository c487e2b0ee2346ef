"""This module makes one small GPU fleet, and writes it in each layout and container that programs export."""

import bz2
import gzip
import io
import json
import lzma
import re
import zipfile
from csv import reader

import cramjam
import numpy as np
import pandas as pd

START = 1_772_438_400
MEASURES = ["temp", "power"]


def fleet(seed, nodes=8, steps=14):
    """Return a row for each GPU and step, and the host whose GPU 1 is hot from the middle on."""
    rng = np.random.default_rng(seed)
    hosts = [f"gpu-{1 + n // 4}-{1 + n % 4}" for n in range(nodes)]
    index = pd.MultiIndex.from_product([START + 60 * np.arange(steps), hosts, range(4)], names=["at", "host", "gpu"])
    rows = index.to_frame(index=False)
    rows["temp"], rows["power"] = rng.integers(60, 66, len(rows)), rng.normal(280, 5, len(rows)).round(1)
    hot_host = hosts[rng.integers(nodes)]
    rows.loc[(rows.host == hot_host) & (rows.gpu == 1) & (rows["at"] >= START + 30 * steps), "temp"] += 41
    return rows, hot_host


def stamp(rows, form="%Y-%m-%dT%H:%M:%SZ"):
    return pd.to_datetime(rows["at"], unit="s").dt.strftime(form)


def timed(rows, **more):
    """Return the rows with an ISO `time` column in place of epoch seconds, and with any further columns."""
    return rows.assign(time=stamp(rows), **more).drop(columns="at")


def long(rows):
    """Return a row for each reading."""
    tall = rows.melt(["at", "host", "gpu"], MEASURES, "metric")
    return tall.assign(sensor="gpu" + tall.gpu.astype(str) + "_" + tall.metric)


def wide(rows):
    """Return a row for each host and time, with a column for each sensor."""
    return long(rows).pivot(index=["at", "host"], columns="sensor", values="value").reset_index()


def by_series(rows, heading):
    """Return a row for each time, with a column for each series whose heading is the template `heading`."""
    tall = timed(long(rows))
    tall["heading"] = [heading.format(**row) for row in tall.to_dict("records")]
    return tall.pivot(index="time", columns="heading", values="value")


def csv(table):
    return table.to_csv(index=False)


def lines(objects):
    return "".join(json.dumps(item) + "\n" for item in objects)


def nvidia_smi(rows):
    times = stamp(rows, "%Y/%m/%d %H:%M:%S.") + (100 + 3 * rows.gpu).astype(str)
    table = {"host": rows.host, "timestamp": times, "name": "NVIDIA H100", "index": rows.gpu, "temp": rows.temp}
    table |= {"pstate": np.where(rows.power > 280, "P0", "P2"), "power [W]": rows.power.astype(str) + " W"}
    return csv(pd.DataFrame(table)).replace(",", ", ")


def dcgm(rows):
    tall = long(rows).drop(columns="sensor").rename(columns={"metric": "__name__", "host": "Hostname"})
    labels = {"UUID": "GPU-" + tall.Hostname + "-0000-0000-" + tall.gpu.astype(str), "job": "dcgm"}
    labels |= {"device": "nvidia" + tall.gpu.astype(str), "pod": "train-" + (tall["at"] // 300).astype(str)}
    return csv(tall.assign(**labels).rename(columns={"at": "timestamp"}))


def flux(rows):
    text, tall = "", timed(long(rows)).sort_values(["metric", "host", "gpu"], kind="stable")
    for metric, block in tall.groupby("metric"):
        head = ",result,table,_start,_time,_value,_field,_measurement," + (
            "gpu,host" if metric == "temp" else "host,gpu"
        )
        text += "#datatype,string,long,dateTime,dateTime,double,string,string,string,string\n"
        text += f"#default,_result,,,,,,smi,,\n{head}\n"
        for row in block.itertuples():
            tags = f"{row.gpu},{row.host}" if metric == "temp" else f"{row.host},{row.gpu}"
            text += f",,{row.Index // 14},2026-01-01T00:00:00Z,{row.time},{row.value},{metric},,{tags}\n"
        text += "\n"
    return text


def influx_1(rows):
    tall = long(rows)
    tags = "host=" + tall.host + ",name=" + tall.sensor
    return csv(pd.DataFrame({"name": "ipmi_sensor", "tags": tags, "time": tall["at"] * 10**9, "value": tall.value}))


def series_of(rows):
    for (host, gpu, metric), readings in long(rows).groupby(["host", "gpu", "metric"]):
        labels = {"__name__": metric, "instance": f"{host}:9400", "gpu": str(gpu), "job": "dcgm"}
        yield labels, readings["at"].tolist(), readings.value.tolist()


def prometheus(rows):
    result = [
        {"metric": m, "values": [[t, str(v)] for t, v in zip(*both, strict=True)]} for m, *both in series_of(rows)
    ]
    return json.dumps({"status": "success", "data": {"resultType": "matrix", "result": result}}, indent=1)


def in_fahrenheit(rows):
    table = timed(wide(rows))
    hot = [name for name in table if name.endswith("temp")]
    table[hot] = (table[hot] * 1.8 + 32).round(1)
    head, body = csv(table).split("\n", 1)
    unit_of = dict.fromkeys(hot, "°F") | {name: "W" for name in table if name.endswith("power")}
    units = ",".join(unit_of.get(name, "") for name in table)
    return f"{head}\n{units}\n{body}"


def two_headers(rows):
    table = timed(long(rows)).pivot(index="time", columns=["host", "sensor"], values="value")
    head = [",".join(["time" if level == 0 else "", *table.columns.get_level_values(level)]) for level in (0, 1)]
    return "\n".join([*head, table.to_csv(header=False)])


def scaled(rows, heading, factor, offset):
    return csv(timed(rows.assign(temp=rows.temp * factor + offset)).rename(columns={"temp": heading}))


def with_time(rows, **forms):
    """Return CSV whose time is written in the given columns, each with its `strftime` format."""
    return csv(
        wide(rows).pipe(lambda t: t.assign(**{n: stamp(t, form) for n, form in forms.items()})).drop(columns="at")
    )


LAYOUTS = {
    "a column for each sensor": lambda rows: csv(timed(wide(rows))),
    "a row for each GPU": lambda rows: csv(timed(rows)),
    "a row for each GPU, by its UUID": lambda rows: csv(
        timed(rows, gpu_uuid="GPU-" + rows.host + "-0000-" + rows.gpu.astype(str)).drop(columns="gpu")
    ),
    "nvidia-smi": nvidia_smi,
    "a row for each reading": lambda rows: csv(timed(long(rows)).drop(columns=["gpu", "metric"])),
    "headings that say nothing": lambda rows: csv(
        timed(long(rows))[["time", "host", "sensor", "value"]].set_axis(["when", "a", "b", "value"], axis=1)
    ),
    "DCGM's labels": dcgm,
    "annotated CSV": flux,
    "InfluxDB 1": influx_1,
    "node-sensor": lambda rows: by_series(rows, "{host}-{sensor}").to_csv(),
    "sensor node": lambda rows: by_series(rows, "{sensor} {host}").to_csv(),
    "sensor | node": lambda rows: by_series(rows, "{sensor} | {host}").to_csv(),
    "Grafana's series in rows": lambda rows: (
        timed(long(rows))
        .assign(Series=lambda t: t.host + " " + t.sensor)[["Series", "time", "value"]]
        .to_csv(index=False, sep=";")
    ),
    "label sets": lambda rows: by_series(rows, '{metric}{{instance="{host}:9400", gpu="{gpu}"}}').to_csv(),
    "two header rows": two_headers,
    "lists": lambda rows: csv(wide(rows).rename(columns={"at": "time"}).groupby("host").agg(list).reset_index()),
    "Telegraf's JSON": lambda rows: lines(
        {"fields": {m: r[m] for m in MEASURES}, "name": "nvidia_smi", "tags": {"host": r["host"], "index": r["gpu"]}}
        | {"timestamp": r["at"]}
        for r in rows.to_dict("records")
    ),
    "Elastic's JSON": lambda rows: lines(
        {"@timestamp": r["time"], "host": {"name": r["host"]}, "metric": {"name": r["sensor"], "value": r["value"]}}
        for r in timed(long(rows)).to_dict("records")
    ),
    "VictoriaMetrics' export": lambda rows: lines(
        {"metric": labels, "values": values, "timestamps": [1000 * at for at in times]}
        for labels, times, values in series_of(rows)
    ),
    "a reply of Prometheus": prometheus,
    "a row of units": in_fahrenheit,
    "kelvin": lambda rows: scaled(rows, "temp (K)", 1, 273.15),
    "millidegrees": lambda rows: scaled(rows, "temp_millicelsius", 1000, 0),
    "compact times": lambda rows: with_time(rows, time="%Y%m%d%H%M%S"),
    "compact dates and times": lambda rows: with_time(rows, date="%Y%m%d", time="%-H%M%S"),
    "a day and a clock": lambda rows: with_time(rows, Tag="%d.%m.%Y", uhr="%H:%M"),
    "a calendar": lambda rows: with_time(rows, year="%Y", month="%-m", day="%-d", hour="%-H", minute="%-M"),
    "JavaScript's dates": lambda rows: with_time(rows, time="%a %b %d %Y %H:%M:%S GMT+0000 (Greenwich Mean Time)"),
}


def zipped(text):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("export.csv", text)
    return packed.getvalue()


def workbook(text):
    """Return CSV as an Excel workbook, and JSON as it is."""
    if text[0] == "{":
        return text
    rows = list(reader(io.StringIO(text), delimiter=";" if ";" in text[:20] else ",", skipinitialspace=True))
    cells = [[float(cell) if re.fullmatch(r"\d{1,10}(\.\d+)?", cell) else cell for cell in row] for row in rows]
    width = max(map(len, cells))
    cells = [[*row, *[None] * (width - len(row))] for row in cells]
    pd.DataFrame(cells).to_excel(book := io.BytesIO(), header=False, index=False, engine="xlsxwriter")
    return book.getvalue()


CONTAINERS = {
    "plain": str.encode,
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode(), preset=0),
    "zstd": lambda text: bytes(cramjam.zstd.compress(text.encode())),
    "zip": zipped,
    "xlsx": workbook,
}

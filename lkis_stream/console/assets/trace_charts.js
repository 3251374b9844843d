// Draws a trace with the report's charts, which charts.js and series.js declare for the whole page.
import { h } from "./dom.js";
import { isDate } from "./words.js";

const LAST_POINT = { superseded: ENDING.superseded, new_normal: ENDING.newNormal };

// The `stream` of a view, with each channel's forecast as a fourth part after its band.
function asStream({ trace, forecast = {}, period, misses = [], resolution, endedAt }) {
  const ahead = Math.max(0, ...Object.values(forecast).map((values) => values.length));
  const size = trace.rows.length + ahead;
  const last = trace.rows.length - 1;
  const padded = (values) => Array.from({ length: size }, (_, row) => values[row] ?? NaN);
  const continued = (values, step) => padded(values).map((each, row) => (row > last ? values[last] + (row - last) * step : each));
  const usualStep = period ?? (trace.times[last] - trace.times[0]) / (trace.rows[last] - trace.rows[0]);
  const [rows, times] = [continued(trace.rows, 1), continued(padded(trace.times).slice(0, last + 1), usualStep)];
  const predicted = ({ name, observed }) => padded(forecast[name]?.length ? [...Array(last), observed[last], ...forecast[name]] : []);
  const columns = [
    ...[trace.score, trace.phi, trace.alarm.map(Number)].map(padded),
    times.map((time) => Number(misses.includes(time))),
    times.map((time) => (time === endedAt ? (LAST_POINT[resolution] ?? 0) : 0)),
    ...["observed", "lower", "upper"].flatMap((part) => trace.channels.map((channel) => padded(channel[part]))),
    ...trace.channels.map(predicted),
  ];
  // A clock that stands still, steps back or leaps would fold or squash the chart.
  const steps = times.slice(1).map((time, row) => time - times[row]);
  const timeAxis = size > 1 && steps.every((step) => step > 0 && step < 0.8 * (times[size - 1] - times[0]));
  const origin = trace.channels.map(() => 0);
  return { size, rows, times, timeAxis, dated: isDate(times[last]), x: timeAxis ? times : rows, high: columns, low: columns, origin };
}

function channelWithForecast(view, trace, place) {
  const chart = channelChart(view, { channels: trace.channels.map((channel) => channel.name) }, place);
  const column = COLUMN.channels + 3 * trace.channels.length + place;
  return {
    ...chart,
    hint: trace.channels[place].rate ? "change per second" : "",
    series: [...chart.series, { ...line("observed"), dash: [3, 3] }],
    data: (points) => [...chart.data(points), points.highest(column)],
    read: (values) => (values[2] === null && values[4] !== null ? `forecast ${formatNumber(values[4])}` : chart.read(values)),
  };
}

// `show` takes { trace, forecast, period, misses, resolution, endedAt }, or no trace.
// `onPick` gets the time of a click. Only the latest `rowsAtFirst` are in view until all are asked for.
export function traceCharts({ onPick = null, rowsAtFirst = Infinity } = {}) {
  const view = {};
  const plots = h("div", { id: "charts" });
  const keys = h("div.keys");
  const showAll = h("button.small", { type: "button", hidden: true, onclick: zoomOut }, "Show all");
  const node = h("div", { hidden: true }, h("div.chart-bar", {}, keys, showAll), plots);
  let [data, mounted, zoom, drawn] = [null, [], null, ""];

  function setRange() {
    const { x, size } = view.stream;
    view.range = zoom ?? [x[Math.max(size - rowsAtFirst, 0)], size > 1 ? x[size - 1] : x[0] + 1];
    view.points = pointsInView(view.stream, view.range, Math.max(plots.clientWidth, 800), data.period);
    for (const flag of ["alarm", "label", "ending"]) view[flag] = view.points.highest(COLUMN[flag]).map((each) => each ?? 0);
    showAll.hidden = !zoom && size <= rowsAtFirst;
  }

  function zoomTo(range) {
    zoom = range;
    setRange();
    for (const chart of mounted) chart.refresh();
  }

  function zoomOut() {
    rowsAtFirst = Infinity;
    zoomTo(null);
  }

  function draw() {
    node.hidden = !data?.trace;
    if (node.hidden) return;
    const { trace, forecast = {}, misses = [] } = data;
    view.stream = asStream(data);
    setRange();
    const charts = [...trace.channels.map((_, place) => channelWithForecast(view, trace, place)), scoreChart(view), phiChart()];
    const shape = JSON.stringify([charts.map(({ title, hint }) => [title, hint]), view.stream.timeAxis, plots.clientWidth]);
    const present = [
      ["observed", "observed", true],
      ["band", "expected", true],
      ["forecast", "forecast", Object.values(forecast).some((values) => values.length)],
      ["alarm", "incident", trace.alarm.includes(true)],
      ["label", "near miss", misses.some((time) => trace.times.includes(time))],
    ];
    keys.replaceChildren(...present.filter((key) => key[2]).map(([kind, text]) => h(`span.key.${kind}`, {}, text)));
    if (shape === drawn && view.stream.timeAxis) return mounted.forEach((chart) => chart.refresh());
    drawn = shape;
    for (const chart of mounted) chart.plot.destroy();
    plots.replaceChildren();
    const tall = Math.max(110, Math.min(210, 300 / trace.channels.length));
    mounted = charts.map((chart, place) => {
      const isChannel = place < trace.channels.length;
      const labelled = place === trace.channels.length - 1 || place === charts.length - 1;
      const mount = mountChart(plots, chart, view, { height: isChannel ? tall : 84, labelled, zoomTo });
      mount.plot.over.onclick = () => onPick?.(view.stream.times[view.points.edges[mount.plot.cursor.idx]]);
      return mount;
    });
  }

  plots.ondblclick = zoomOut;
  addEventListener("resize", draw);
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", draw);
  const show = (given) => {
    if (JSON.stringify(given) === JSON.stringify(data)) return;
    data = given;
    draw();
  };
  return { node, show };
}

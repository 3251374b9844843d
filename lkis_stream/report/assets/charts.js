// The charts, which the console shares. They all draw one `view`: { stream, range, points, alarm, label, ending }.
"use strict";

const colour = (name) => () => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);

// A value with no neighbour makes no line, so it gets a dot.
function loneValues(plot, series) {
  const y = plot.data[series];
  const lone = [...y.keys()].filter((i) => y[i] !== null && (y[i - 1] ?? y[i + 1] ?? null) === null);
  return lone.length ? lone : null;
}

function line(name, width = 1.25) {
  return { stroke: colour(name), width, points: { show: false, filter: loneValues, size: 3, fill: colour(name) } };
}

function formatNumber(value, digits = 5) {
  if (value === null) return "none";
  const size = Math.abs(value);
  if (size >= 1e12 || (size > 0 && size < 1e-4)) return value.toExponential(1);
  return value.toLocaleString("en", size >= 1e4 ? { maximumFractionDigits: 2 } : { maximumSignificantDigits: digits });
}

function formatMoment(stream, bin) {
  const time = stream.times[bin];
  const date = new Date(Math.round(time * 1000));
  if (Number.isNaN(date.getTime())) return `row ${stream.rows[bin].toLocaleString("en")}`;
  if (!stream.dated) return `${formatNumber(time, 8)} s`;
  return date.toISOString().replace("T", " ").replace(/(\.000)?Z/, "");
}

const formatSpan = (low, high) => [...new Set([formatNumber(low), formatNumber(high)])].join(" to ");

// Per uPlot's table: smallest tick step, usual format, then the line added on a new year, month, day, hour, minute.
const DAY = "\n{YYYY}-{MM}-{DD}";
const DATE_TICKS = [
  [86400 * 28, "{YYYY}-{MM}", null, null, null, null, null, null, 1],
  [86400, "{MMM} {D}", "\n{YYYY}", null, null, null, null, null, 1],
  [60, "{HH}:{mm}", DAY, null, DAY, null, null, null, 1],
  [1, "{HH}:{mm}:{ss}", DAY, null, DAY, null, null, null, 1],
  [0.001, "{HH}:{mm}:{ss}.{fff}", DAY, null, DAY, null, null, null, 1],
];

function axes(stream, labelled, ticksOfY) {
  const rule = { stroke: colour("line"), width: 1 };
  const common = { stroke: colour("muted"), font: "11px system-ui, sans-serif", grid: rule, ticks: { show: false } };
  const dates = stream.timeAxis && stream.dated;
  const tick = (x) => {
    if (stream.timeAxis) return `${formatNumber(x, 8)} s`;
    return Number.isInteger(x) ? formatMoment(stream, indexAt(stream.x, x)).replace(/ (?=\d\d:)/, "\n") : "";
  };
  const values = !labelled ? () => [] : dates ? DATE_TICKS : (_, ticks) => ticks.map(tick);
  const numbers = (_, ticks) => ticks.map((y) => (y === null ? "" : formatNumber(y, 8)));
  return [
    { ...common, values, space: 90, size: !labelled ? 6 : stream.dated ? 36 : 22 },
    { ...common, values: numbers, space: 26, size: 64, ...ticksOfY },
  ];
}

// Paints the stretches of x where `flags` is set, never thinner than two pixels.
function paintRuns(plot, x, flags, top, height, fill) {
  const { ctx, bbox } = plot;
  const pixel = (point) => Math.min(Math.max(plot.valToPos(x[point], "x", true), bbox.left), bbox.left + bbox.width);
  ctx.save();
  ctx.fillStyle = fill;
  for (let start = flags.indexOf(1); start >= 0; ) {
    const end = flags.indexOf(0, start);
    const width = pixel(end < 0 ? x.length - 1 : end) - pixel(start);
    ctx.fillRect(pixel(start), top, Math.max(width, 2 * uPlot.pxRatio), height);
    start = end < 0 ? -1 : flags.indexOf(1, end);
  }
  ctx.restore();
}

// A solid line where a change became the new normal, and a dashed one where an incident took over from another.
function paintEndings(plot, x, endings) {
  const { ctx, bbox } = plot;
  ctx.save();
  endings.forEach((ending, point) => {
    const left = ending ? Math.round(plot.valToPos(x[point], "x", true)) : NaN;
    if (!(left >= bbox.left && left <= bbox.left + bbox.width + 1)) return;
    const accepted = ending === ENDING.newNormal;
    ctx.strokeStyle = colour(accepted ? "accepted" : "alarm")();
    ctx.lineWidth = (accepted ? 2 : 1) * uPlot.pxRatio;
    ctx.setLineDash(accepted ? [] : [3 * uPlot.pxRatio, 3 * uPlot.pxRatio]);
    ctx.beginPath();
    ctx.moveTo(left, bbox.top);
    ctx.lineTo(left, bbox.top + bbox.height);
    ctx.stroke();
  });
  ctx.restore();
}

// Round scores up to `top`, few enough for a low chart.
function scoreTicks(top) {
  if (top < 30) return [0, 1, 2, 5, 10, 20].filter((tick) => tick <= top && (tick !== 2 || top < 10));
  const decades = Math.floor(Math.log10(top));
  const step = Math.ceil(decades / 3);
  const powers = Array.from({ length: Math.floor(decades / step) + 1 }, (_, i) => 10 ** (i * step));
  return step > 1 ? powers : [0, ...powers];
}

function scoreChart(view) {
  const peak = view.stream.high[COLUMN.score].reduce((most, score) => (score > most ? score : most), 0);
  const compressed = peak > 5;
  return {
    title: "Score",
    hint: `an incident opens at the dashed line${compressed ? "; logarithmic above it" : ""}`,
    series: [line("score"), { ...line("alarm", 1), dash: [5, 4] }],
    scale: {
      distr: compressed ? 4 : 1,
      asinh: 0.5,
      range: (_, low, high) => [0, Math.max(1.25, high * (compressed ? 1.3 : 1.08))],
    },
    ticks: compressed ? { splits: (_, axis, low, top) => scoreTicks(top), filter: (_, ticks) => ticks } : {},
    data: (points) => [points.highest(COLUMN.score), points.x.map(() => 1)],
    read: ([score]) => formatNumber(score, 3),
  };
}

function phiChart() {
  return {
    title: "|φ|",
    hint: "the pattern that dies out fastest: it grows when the system leaves its usual course",
    series: [line("phi")],
    scale: { range: (_, low, high) => [0, high * 1.08 || 1] },
    data: (points) => [points.highest(COLUMN.phi)],
    read: ([phi]) => formatNumber(phi, 3),
  };
}

function channelChart(view, report, channel) {
  const observed = COLUMN.channels + channel;
  const [lower, upper] = [1, 2].map((part) => observed + part * report.channels.length);
  const origin = view.stream.origin[channel];
  return {
    title: report.channels[channel],
    hint: "",
    // Where a point covers many rows, the space between their lowest and highest value is filled.
    series: [line("band", 0.5), line("band", 0.5), line("observed"), line("observed")],
    bands: [
      { series: [1, 2], fill: colour("band")() },
      { series: [3, 4], fill: `${colour("observed")()}b0` },
    ],
    scale: { range: (_, low, high) => (low === null ? [0, 1] : uPlot.rangeNum(low, high, 0.05, true)) },
    data: (points) => [
      points.highest(upper, origin),
      points.lowest(lower, origin),
      points.highest(observed, origin),
      points.lowest(observed, origin),
    ],
    read: ([most, least, high, low]) => `${formatSpan(low, high)}, expected ${formatSpan(least, most)}`,
  };
}

function element(tag, parent, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

// Adds one chart to `parent`. Returns its uPlot and a function that draws the view anew.
function mountChart(parent, chart, view, { height, labelled, zoomTo }) {
  const figure = element("figure", parent);
  const caption = element("figcaption", figure);
  element("b", caption, { textContent: chart.title });
  element("span", caption, { textContent: chart.hint, className: "hint" });
  const readout = element("output", caption);

  const shade = (plot) => {
    const { top, height } = plot.bbox;
    const strip = 4 * uPlot.pxRatio;
    paintRuns(plot, view.points.x, view.alarm, top, height, colour("alarm-shade")());
    paintRuns(plot, view.points.x, view.label, top - strip, strip, colour("label")());
    paintEndings(plot, view.points.x, view.ending);
  };
  const read = ({ cursor: { idx }, data }) => {
    const bin = view.points.edges[idx];
    const values = data.slice(1).map((series) => series[idx] ?? null);
    readout.textContent = bin < view.stream.size ? `${formatMoment(view.stream, bin)}: ${chart.read(values)}` : "";
  };
  const zoom = (plot) => {
    const { left, width } = plot.select;
    if (width < 3) return;
    plot.setSelect({ width: 0, height: 0 }, false);
    zoomTo([plot.posToVal(left, "x"), plot.posToVal(left + width, "x")]);
  };
  const data = () => [view.points.x, ...chart.data(view.points)];
  const options = {
    width: parent.clientWidth,
    height: height + (labelled ? 26 : 0),
    padding: [8, 24, 0, 0],
    legend: { show: false },
    tzDate: (seconds) => uPlot.tzDate(new Date(seconds * 1000), "Etc/UTC"),
    scales: { x: { time: view.stream.timeAxis && view.stream.dated, range: () => view.range }, y: chart.scale },
    axes: axes(view.stream, labelled, chart.ticks),
    series: [{}, ...chart.series],
    bands: chart.bands ?? [],
    cursor: {
      y: false,
      points: { show: false },
      drag: { setScale: false },
      // Only the chart under the mouse zooms; the others just follow its cursor.
      sync: { key: "report", filters: { pub: (type) => type === "mousemove" } },
    },
    hooks: { drawAxes: [shade], setCursor: [read], setSelect: [zoom] },
  };
  const plot = new uPlot(options, data(), figure);
  return { plot, refresh: () => plot.setData(data()) };
}

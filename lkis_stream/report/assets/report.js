// The controls: which stream, which channels and which stretch of time are in view.
"use strict";

const report = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const CHANNELS_AT_FIRST = 3;
const FEWEST_ROWS_IN_VIEW = 8;
const view = { stream: null, channels: [], range: null, points: null, alarm: [], label: [], ending: [], charts: [] };

function setRange([from, to]) {
  const { x, size, rows, merged } = view.stream;
  const [first, last] = [x[0], size > 1 ? x[size - 1] : x[0] + 1];
  const narrowest = ((last - first) / (rows[size - 1] + 1)) * FEWEST_ROWS_IN_VIEW;
  const span = Math.min(Math.max(to - from, narrowest), last - first);
  const start = Math.min(Math.max(from, first), last - span);
  view.range = [start, start + span];
  view.points = pointsInView(view.stream, view.range, byId("charts").clientWidth, report.period);
  view.alarm = view.points.highest(COLUMN.alarm);
  view.label = view.points.highest(COLUMN.label);
  view.ending = view.points.highest(COLUMN.ending);

  const [left, right] = view.range.map((edge) => indexAt(x, edge));
  const thinned = merged && rows[right] - rows[left] > right - left;
  byId("range").textContent =
    `Showing ${formatMoment(view.stream, left)} to ${formatMoment(view.stream, right)}.` +
    (thinned ? " Neighbouring rows are merged here, keeping their lowest and highest values." : "");
}

function zoomTo(range) {
  setRange(range);
  for (const chart of view.charts) chart.refresh();
}

// Stretches the range about its middle by `factor`, and moves it by `shift` of its width.
function nudge(factor, shift) {
  const [from, to] = view.range;
  const middle = (from + to) / 2 + (to - from) * shift;
  zoomTo([middle - ((to - from) * factor) / 2, middle + ((to - from) * factor) / 2]);
}

const everything = () => [view.stream.x[0], Infinity];

function drawCharts(range) {
  for (const chart of view.charts) chart.plot.destroy();
  setRange(range);
  const charts = [scoreChart(view), ...view.channels.map((channel) => channelChart(view, report, channel)), phiChart()];
  const channelHeight = Math.max(110, 290 / view.channels.length);
  byId("charts").replaceChildren();
  view.charts = charts.map((chart, place) => {
    const labelled = place === 0 || place === charts.length - 1;
    return mountChart(byId("charts"), chart, view, { height: labelled ? 115 : channelHeight, labelled, zoomTo });
  });
  [...byId("channels").children].forEach((button, channel) => {
    button.setAttribute("aria-pressed", view.channels.includes(channel));
  });
}

async function loadStream(place, firstChannels = []) {
  view.stream = await unpack(report.streams[place], report.channels.length);
  view.channels = [...new Set([...firstChannels, ...view.stream.blamed])].slice(0, CHANNELS_AT_FIRST);
  byId("stream").selectedIndex = place;
}

async function showStream(place) {
  await loadStream(place);
  drawCharts(everything());
}

async function showIncident(row) {
  const { stream, rows, channels } = JSON.parse(row.dataset.incident);
  await loadStream(stream, channels);
  const margin = Math.max(60, (rows[1] - rows[0]) / 2);
  const xOf = (number) => view.stream.x[indexAt(view.stream.rows, number)];
  drawCharts([xOf(rows[0] - margin), xOf(rows[1] + margin)]);
  document.querySelector("tr.chosen")?.classList.remove("chosen");
  row.classList.add("chosen");
  byId("charts").firstChild.scrollIntoView({ block: "nearest" });
}

function toggleChannel(channel) {
  const others = view.channels.filter((shown) => shown !== channel);
  view.channels = others.length < view.channels.length ? others : [...others, channel];
  drawCharts(view.range);
}

function sortIncidents(key) {
  const body = byId("incidents").tBodies[0];
  const ranks = new Map([...body.rows].map((row) => [row, JSON.parse(row.dataset.incident).rank[key]]));
  body.append(...[...ranks.keys()].sort((a, b) => ranks.get(a) - ranks.get(b)));
}

function connectControls() {
  byId("stream").onchange = (event) => showStream(event.target.selectedIndex);
  byId("earlier").onclick = () => nudge(1, -0.5);
  byId("later").onclick = () => nudge(1, 0.5);
  byId("zoom-in").onclick = () => nudge(0.4, 0);
  byId("zoom-out").onclick = () => nudge(2.5, 0);
  byId("show-all").onclick = byId("charts").ondblclick = () => zoomTo(everything());
  window.onresize = matchMedia("(prefers-color-scheme: dark)").onchange = () => drawCharts(view.range);
  if (report.channels.length > 1) {
    report.channels.forEach((name, channel) => {
      element("button", byId("channels"), { textContent: name, onclick: () => toggleChannel(channel) });
    });
  }
  for (const row of document.querySelectorAll("tr[data-incident]")) {
    row.onclick = () => showIncident(row);
    row.onkeydown = (event) => event.key === "Enter" && showIncident(row);
  }
  for (const button of document.querySelectorAll("[data-sort]")) {
    button.onclick = () => sortIncidents(button.dataset.sort);
  }
}

if (report.streams.length) showStream(0).then(connectControls);
else byId("signals").hidden = true;

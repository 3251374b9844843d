// One stream: its latest rows with the forecast, its near misses, and its incidents.
import { acceptChoice, answerButton, choice, isStanding, muteChannelButton, muteChoice, orderList } from "../answers.js";
import { address, refresh } from "../api.js";
import { card, facts, h, name, region, table } from "../dom.js";
import { incidentTable, statePill } from "../pieces.js";
import { traceCharts } from "../trace_charts.js";
import { ago, count, duration, isDate, isoTime, moment, score, toldApart } from "../words.js";
import { whyLearning } from "./streams.js";

const ROWS_AT_FIRST = 160;
const MOST_CHIPS = 24;
const MOST_CHARTED = 12;

function heading(stream) {
  const also = ["muted", "drifting"].filter((state) => stream[state] && state !== stream.state);
  return [
    h("div.title", {}, h("h1", {}, name(stream.name)), [stream.state, ...also].map(statePill)),
    stream.why && h("p.lead", {}, whyLearning(stream)),
    stream.drifting && h("p.lead", {}, "The model no longer fits this stream. Retrain it on recent data, unless a learner does that."),
    facts([
      ["Last saved row", stream.last_time !== null && [moment(stream.last_time), h("span.quiet", {}, " · ", ago(stream.last_time))]],
      ["Its score", stream.score !== null && score(stream.score)],
      ["A row every", stream.period && duration(stream.period)],
      ["Channels", stream.channel_count && count(stream.channel_count)],
      ["Model", stream.model && h("code", {}, stream.model)],
    ]),
  ];
}

function nearMisses({ stream, misses, orders }) {
  const what = (miss) => {
    const [observed, lower, upper] = toldApart(miss.observed, miss.lower, miss.upper);
    const band = miss.lower !== null && `, where ${lower} to ${upper} was expected`;
    return [h("b", {}, name(miss.leading)), ` was ${miss.observed === null ? "missing" : observed}`, band, miss.muted ? ". The stream was muted." : "."];
  };
  const report = ({ time: at }) => {
    const given = orders.some((order) => order.verb === "missed" && order.at === at && isStanding(order));
    return at !== null && answerButton(given ? "Reported" : "This was a fault", { verb: "missed", stream, at }, { given, kind: "small" });
  };
  const columns = [["When", "time", (miss) => moment(miss.time)], ["Leading channel", "wide", what], ["Score", "number", (miss) => score(miss.score)], ["", "status", report]];
  const meaning = misses.length ? "These came closest to an incident, which opens at a score of 1." : "Nothing has come close to an incident lately.";
  return card("Near misses", h("p.quiet", {}, meaning), misses.length > 0 && table(columns, misses));
}

function incidentList({ stream, incidents }) {
  const all = h("p.more", {}, h("a", { href: address("/history", { stream }) }, "All incidents of this stream"));
  return card("Incidents", incidents.length ? [incidentTable(incidents, { withStream: false }), all] : h("p.quiet", {}, "It has had none."));
}

export function streamPage(stream) {
  let [wanted, latest] = [null, null];
  const toggle = (channel, shown) => {
    wanted = shown.includes(channel) ? shown.filter((each) => each !== channel) : [...shown, channel].slice(-MOST_CHARTED);
    refresh();
  };
  const chips = region("div.chips", ({ channels, shown, text }) => {
    const matching = channels.filter((channel) => shown.includes(channel) || channel.toLowerCase().includes(text));
    const listed = matching.length > MOST_CHIPS ? [...new Set([...shown, ...matching])].slice(0, MOST_CHIPS) : matching;
    const chip = (each) => h("button.chip", { type: "button", onclick: () => toggle(each, shown), "aria-pressed": String(shown.includes(each)) }, name(each));
    return [listed.map(chip), matching.length > listed.length && h("span.quiet", {}, `and ${count(matching.length - listed.length)} more`)];
  });
  const shownChannels = () => latest.chart?.channels.map((channel) => channel.name) ?? [];
  const showChips = () => chips.show({ channels: latest.channels, shown: shownChannels(), text: search.value.trim().toLowerCase() });
  const search = h("input", { type: "search", placeholder: "Find a channel", "aria-label": "Find a channel", oninput: showChips });
  const when = h("input", { type: "datetime-local", step: 1, "aria-label": "Time of the fault, in UTC" });
  const pick = (time) => isDate(time) && (when.value = isoTime(time));
  const missed = answerButton("This was a fault", () => ({ verb: "missed", stream, at: when.value ? Date.parse(`${when.value}Z`) / 1000 : null }));
  const channelMutes = region("ul.orders", ({ shown, orders }) => shown.map((each) => h("li", {}, name(each), muteChannelButton(stream, each, orders))));
  const [top, misses, incidents] = [region("div.head", heading), region("div", nearMisses), region("div", incidentList)];
  const [charts, orders] = [traceCharts({ onPick: pick, rowsAtFirst: ROWS_AT_FIRST }), orderList()];
  const noChart = h("p.quiet", {}, "Its rows appear here when the daemon next saves the stream, within five minutes by default.");
  const chartCard = card(null, h("div.filters", {}, search, chips.node), charts.node, noChart);
  const forScored = [acceptChoice(stream), choice(missed, "It should have fired at this time, which a click on a chart picks.", when)];
  const muteCard = card("Charted channels", channelMutes.node);
  const right = h("div.stack", {}, card("Your answer", muteChoice(() => ({ stream })), forScored, orders.node), muteCard);
  return {
    node: h("div.stack", {}, top.node, h("div.columns", {}, h("div.stack", {}, chartCard, misses.node, incidents.node), right)),
    source: () => address("/api/stream", { name: stream, channel: wanted?.length ? wanted : null }),
    missing: ["There is no such stream", "No daemon holds it. It may have been idle for so long that it was forgotten, and its incidents are then still in the history."],
    show(data) {
      const { chart, forecast, near_misses, incidents: own, orders: given, channels, ...rest } = (latest = data);
      for (const part of [chartCard, misses.node, ...forScored]) part.hidden = !!data.why;
      [search.hidden, noChart.hidden, muteCard.hidden] = [channels.length <= MOST_CHIPS, !!chart, !chart];
      if (!when.value && document.activeElement !== when) pick(data.last_time);
      top.show(rest);
      showChips();
      charts.show({ trace: chart, forecast, period: data.period, misses: near_misses.map((miss) => miss.time) });
      misses.show({ stream, misses: near_misses, orders: given });
      incidents.show({ stream, incidents: own });
      orders.show({ orders: given, stream });
      channelMutes.show({ shown: shownChannels(), orders: given });
      return stream;
    },
  };
}

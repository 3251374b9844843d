// A week's summary, for printing.
import { address, chosen } from "../api.js";
import { card, empty, facts, h, name, region } from "../dom.js";
import { incidentTable } from "../pieces.js";
import { count, day, duration, ending, isoTime, plural } from "../words.js";

const DAY = 86_400;
const date = (seconds) => isoTime(seconds).slice(0, 10);

function bar(number, highest, side, label = null) {
  const node = h("span.fill", {}, label);
  node.style[side] = `${(100 * number) / Math.max(highest, 1)}%`;
  return h("span.track", {}, node);
}

function days({ days, from }) {
  const column = (number, place) => {
    const start = from + place * DAY;
    const href = address("/history", { from: date(start), to: date(start + DAY) });
    const filled = bar(number, Math.max(...days), "height", h("b", {}, count(number)));
    return h("a", { href }, filled, day(start, { weekday: "short", month: undefined }));
  };
  return card("Incidents by day", h("div.days", {}, days.map(column)));
}

function ranking(title, rows, label) {
  const line = (row) => h("li", {}, h("span", {}, label(row.name)), bar(row.count, rows[0].count, "width"), h("b", {}, count(row.count)));
  return card(title, rows.length ? h("ol.ranking", {}, rows.map(line)) : h("p.quiet", {}, "None."));
}

function summary(week) {
  const turn = (label, to) => h("a.button", { href: address("/week", { of: date(to) }) }, label);
  const printing = h("button", { type: "button", onclick: () => print() }, "Print");
  const title = h("h1", {}, `${day(week.from)} to ${day(week.to - DAY, { year: "numeric" })}`);
  const head = h("div.title.spread", {}, title, h("div.controls", {}, turn("Earlier", week.from - 7 * DAY), turn("Later", week.to), printing));
  if (!week.incidents) return [head, empty("No incident began in this week", `The week before had ${plural(week.incidents_before, "incident")}.`)];
  const link = (key) => (text) => h("a.plain", { href: address("/history", { [key]: text, from: date(week.from), to: date(week.to) }) }, name(text));
  const ended = week.endings.reduce((sum, each) => sum + each.count, 0);
  const figures = facts([
    ["Incidents", count(week.incidents)],
    ["The week before", count(week.incidents_before)],
    ["Streams affected", count(week.stream_count)],
    ["Silences", count(week.causes.find((cause) => cause.name === "silence")?.count ?? 0)],
    ["Mean length", ended > 0 && duration(week.seconds / ended)],
  ]);
  const rankings = [
    ranking("Streams with the most", week.streams, link("stream")),
    ranking("Channels blamed most", week.channels, link("channel")),
    ranking("How they ended", week.endings, (resolution) => ending(resolution)[0]),
  ];
  return [head, h("div.card.figures", {}, figures), days(week), h("div.thirds", {}, rankings), week.worst.length > 0 && card("The worst", incidentTable(week.worst))];
}

export function weekPage() {
  const whole = region("div.stack", summary);
  return {
    node: whole.node,
    source: () => address("/api/week", chosen()),
    show(week) {
      whole.show(week);
      return `Week of ${day(week.from, { year: "numeric" })}`;
    },
  };
}

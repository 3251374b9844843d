// Every stream, those in trouble first.
import { address, choose, chooseSoon, chosen } from "../api.js";
import { card, empty, h, region, table } from "../dom.js";
import { names, statePill, streamLink } from "../pieces.js";
import { STATES, ago, count, duration, score, sentence } from "../words.js";

const PAGE = 50;
const CHANNELS_SHOWN = 4;

export const whyLearning = ({ why, seconds_left: left }) => `${sentence(why)}${left ? ` About ${duration(left)} to go.` : ""}`;

function chips({ counts, state }) {
  const all = Object.values(counts).reduce((sum, each) => sum + each);
  const chip = (key, label, number) => {
    const properties = { type: "button", onclick: () => choose({ state: key, offset: null }), "data-key": key, "aria-pressed": String(key === state) };
    return h("button.chip", properties, label, h("span", {}, count(number)));
  };
  const present = Object.entries(STATES).filter(([key]) => counts[key] || key === state);
  return [chip("", "All", all), present.map(([key, label]) => chip(key, label, counts[key]))];
}

function list({ streams, total, offset, isFiltered }) {
  if (!streams.length && isFiltered) return empty("No stream matches", "Try a part of a stream's name, of a channel's name or of a model's id.");
  if (!streams.length) return empty("There are no streams yet", "They appear here as soon as a daemon has read their first records.");
  const columns = [
    ["Stream", "stream", (each) => streamLink(each.name)],
    ["State", "state", (each) => statePill(each.state)],
    ["Channels", "wide.quiet", (each) => (each.why ? whyLearning(each) : names(each.channels.slice(0, CHANNELS_SHOWN), each.channel_count))],
    ["Model", "time", (each) => each.model && h("code", {}, each.model)],
    ["Score", "number", (each) => each.score !== null && score(each.score)],
    ["Last saved row", "number", (each) => each.last_time !== null && ago(each.last_time)],
  ];
  const turn = (label, to) => h("button.small", { type: "button", disabled: to < 0 || to >= total, onclick: () => choose({ offset: to || null }) }, label);
  const place = `${count(offset + 1)} to ${count(offset + streams.length)} of ${count(total)}`;
  const pager = total > streams.length && h("div.pager", {}, place, turn("Previous", offset ? Math.max(offset - PAGE, 0) : -1), turn("Next", offset + PAGE));
  return card(null, table(columns, streams), pager);
}

export function streamsPage() {
  const hint = "Search streams, channels and models";
  const search = h("input", { type: "search", placeholder: hint, "aria-label": hint, value: chosen().search ?? "", oninput: chooseSoon("search", { offset: null }) });
  const [states, rows] = [region("div.chips", chips), region("div", list)];
  return {
    node: h("div.stack", {}, h("h1", {}, "Streams"), h("div.filters", {}, search, states.node), rows.node),
    source: () => address("/api/streams", { ...chosen(), limit: PAGE }),
    show({ streams, total, counts }) {
      const { search = "", state = "", offset = 0 } = chosen();
      states.show({ counts, state });
      rows.show({ streams, total, offset: Number(offset), isFiltered: !!(search || state || offset) });
      return "Streams";
    },
  };
}

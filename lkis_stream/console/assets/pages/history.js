// Past and open incidents, by stream, channel and time.
import { address, choose, chooseSoon, chosen } from "../api.js";
import { card, empty, field, h, name, region } from "../dom.js";
import { incidentTable } from "../pieces.js";

const PAGE = 50;
const DAY_MS = 86_400_000;

// `to` is the first moment that is left out, but a person names the last day that is in.
const shifted = (date, days) => (Date.parse(date) < 2e14 ? new Date(Date.parse(date) + days * DAY_MS).toISOString().slice(0, 10) : "");

function filters() {
  const { search = "", channel = "", status = "", from = "", to = "" } = chosen();
  const text = (key, value) => h("input", { type: "search", placeholder: "Part of its name", value, oninput: chooseSoon(key, { after: null }) });
  const date = (key, value, days) => h("input", { type: "date", value: shifted(value, -days), onchange: ({ target }) => choose({ [key]: shifted(target.value, days), after: null }) });
  const statuses = [["", "Any"], ["firing", "Firing"], ["resolved", "Ended"]].map(([value, label]) => h("option", { value, selected: value === status }, label));
  return [
    field("Stream", text("search", search)),
    field("Channel", text("channel", channel)),
    field("From", date("from", from, 0)),
    field("To", date("to", to, 1)),
    field("Status", h("select", { onchange: ({ target }) => choose({ status: target.value, after: null }) }, statuses)),
  ];
}

function list({ incidents, next, after, isFiltered }) {
  if (!incidents.length && isFiltered) return empty("No incident matches", "Try a longer time or a shorter name, or ", h("a", { href: "/history" }, "show all"), ".");
  if (!incidents.length) return empty("There has been no incident", "Each one is listed here, from the moment at which it fires.");
  const turn = (label, to, disabled) => h("button.small", { type: "button", disabled, onclick: () => choose({ after: to }) }, label);
  return card(null, incidentTable(incidents), (next || after) && h("div.pager", {}, turn("Newest", null, !after), turn("Older", next, !next)));
}

export function historyPage() {
  const { stream } = chosen();
  const download = h("a.button", { download: "incidents.csv" }, "Download CSV");
  const title = h("div.title.spread", {}, h("h1", {}, "History", stream && [" of ", name(stream)]), download);
  const rows = region("div", list);
  return {
    node: h("div.stack", {}, title, h("div.filters.labelled", {}, filters().slice(stream ? 1 : 0)), rows.node),
    source: () => address("/api/incidents", { ...chosen(), limit: PAGE }),
    show({ incidents, next }) {
      const { after, ...filter } = chosen();
      download.href = address("/api/incidents.csv", filter);
      rows.show({ incidents, next, after, isFiltered: Object.keys(chosen()).length > 0 });
      return "History";
    },
  };
}

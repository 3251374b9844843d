// What several pages show of incidents and streams.
import { incidentAddress, streamAddress } from "./api.js";
import { h, name, table } from "./dom.js";
import { STATES, count, duration, ending, moment, score } from "./words.js";

export const statePill = (state) => h(`span.pill.${state}`, {}, STATES[state]);

export function statusPill({ resolution, cause }) {
  if (resolution === null) return cause === "silence" ? statePill("silent") : h("span.pill.alarm", {}, "Firing");
  return h(`span.pill.${resolution === "recovered" ? "watched" : "ended"}`, {}, ending(resolution)[0]);
}

export const streamLink = (stream) => h("a", { href: streamAddress(stream) }, name(stream));

export function lasted({ started_at, ended_at }) {
  return started_at === null || ended_at === null ? null : duration(ended_at - started_at);
}

export function names(shown, total = shown.length) {
  const more = total > shown.length && ` and ${count(total - shown.length)} more`;
  return [shown.map((each, place) => [place > 0 && ", ", name(each)]), more];
}

export function incidentTable(incidents, { withStream = true } = {}) {
  const columns = [
    ["Began", "time", (each) => moment(each.started_at)],
    withStream && ["Stream", "stream", (each) => streamLink(each.stream)],
    ["What happened", "wide", (each) => h("a.plain", { href: incidentAddress(each.id) }, each.summary)],
    ["Peak", "number", (each) => each.peak_score !== null && score(each.peak_score)],
    ["Lasted", "number", lasted],
    ["Status", "status", statusPill],
  ];
  return table(columns.filter(Boolean), incidents);
}

// The incidents of a group, each with how long after the first it began.
export function memberList(group, current = null) {
  const [first] = group.incidents;
  const delay = ({ started_at }) => {
    if (started_at === first.started_at) return group.has_leader ? "first" : "at once";
    return `+${duration((started_at ?? 0) - (first.started_at ?? 0))}`;
  };
  const line = (each) =>
    h(
      "li",
      {},
      h("a", { href: incidentAddress(each.id), "aria-current": each.id === current ? "page" : null }, name(each.stream)),
      h("span.what", {}, each.summary),
      !group.is_part && h("span.quiet", {}, delay(each)),
    );
  const more = group.count - group.incidents.length;
  return h("ol.members", {}, group.incidents.map(line), more > 0 && h("li.quiet", {}, `and ${count(more)} more`));
}

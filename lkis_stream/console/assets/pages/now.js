// What is firing, the worst first.
import { address, incidentAddress } from "../api.js";
import { card, h, name, region } from "../dom.js";
import { incidentTable, memberList, names } from "../pieces.js";
import { STATES, ago, count, duration, plural, score } from "../words.js";

function verdict({ firing, entry_count, counts, isSure, wait }) {
  const scored = Object.values(counts).reduce((sum, each) => sum + each) - counts.learning;
  if (firing) {
    const together = entry_count < firing ? "Those that began together are one entry. " : "";
    return ["alarm", `${plural(firing, "incident")} ${firing === 1 ? "is" : "are"} firing`, firing > 1 && `${together}The worst comes first.`];
  }
  if (!isSure) return ["unknown", "It is not known whether all is well", "The notice above says why."];
  if (scored) return ["calm", "All is calm", `No incident is open on ${scored === 1 ? "the one stream" : plural(scored, "stream")}.`];
  if (!counts.learning) return ["unknown", "Nothing is watched yet", "Streams appear here as soon as a daemon has read their first records."];
  return ["learning", "Learning what is normal", `Nothing can fire until there is a model${wait ? `, in about ${wait}` : ""}.`];
}

function headline(now) {
  const [kind, title, detail] = verdict(now);
  return h(`div.verdict.${kind}`, {}, h("h1", {}, title), detail && h("p", {}, detail));
}

function tiles(counts) {
  const tile = ([state, label]) =>
    h(`a.tile.${counts[state] ? state : "none"}`, { href: address("/streams", { state }) }, h("b", {}, count(counts[state])), label);
  return Object.entries(STATES).map(tile);
}

function entry(group) {
  const { worst, incidents: [first], shared_channels: shared } = group;
  const isSilence = worst.cause === "silence";
  const isGroup = group.count > 1;
  const badge = isSilence || worst.peak_score === null ? [h("b", {}, "–"), isSilence && "silent"] : [h("b", {}, score(worst.peak_score)), "peak"];
  const title = isGroup ? `${plural(group.stream_count, "stream")} ${isSilence ? "went silent" : "in alarm"} together` : name(first.stream);
  const story = isGroup && [
    group.has_leader ? [h("b", {}, name(first.stream)), " went first"] : "None was ahead of all others",
    shared.length > 0 && [", and they share ", h("b", {}, names(shared.slice(0, 5), shared.length))],
    ". ",
    !isSilence && ["Worst is ", name(worst.stream), ": "],
  ];
  return h(
    `li.entry.${isSilence ? "silent" : "alarm"}`,
    {},
    h("span.badge", {}, badge),
    h("h2", {}, h("a", { href: incidentAddress(first.id) }, title)),
    h("span.quiet.since", {}, "began ", ago(first.started_at)),
    h("p", {}, story, !(isGroup && isSilence) && worst.summary),
    isGroup && h("details", {}, h("summary", { "data-key": first.id }, "Streams, as they began"), memberList(group)),
  );
}

export function nowPage() {
  const top = region("div", headline);
  const states = region("nav.tiles", tiles);
  const entries = region("ol.entries", ([groups, total]) => [
    groups.map(entry),
    total > groups.length && h("li.more", {}, h("a", { href: "/history?status=firing" }, `${count(total - groups.length)} milder ones are in the history`)),
  ]);
  const ended = region("div", (incidents) => incidents.length > 0 && card("Latest that have ended", incidentTable(incidents)));
  states.node.ariaLabel = "Streams by state";
  const showVerdict = ({ firing, entry_count, counts, notices, seconds_to_first_model: left }) =>
    top.show({ firing, entry_count, counts, isSure: notices.every(({ level }) => level !== "error"), wait: left && duration(left) });
  return {
    node: h("div.stack", {}, top.node, states.node, entries.node, ended.node),
    needsEntries: true,
    source: () => "/api/incidents?status=resolved&limit=5",
    showLost: showVerdict,
    show({ incidents }, now) {
      showVerdict(now);
      states.show(now.counts);
      entries.show([now.entries, now.entry_count]);
      ended.show(incidents);
      return "Now";
    },
  };
}

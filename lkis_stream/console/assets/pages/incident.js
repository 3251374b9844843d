// One incident: what happened, its charts, and the answers to it.
import { acceptChoice, answerButton, choice, groupOrderList, isStanding, muteChannelButton, muteChoice, orderList } from "../answers.js";
import { card, facts, h, name, region, table } from "../dom.js";
import { lasted, memberList, names, statePill, statusPill, streamLink } from "../pieces.js";
import { traceCharts } from "../trace_charts.js";
import { ago, ending, moment, plural, score, toldApart, value } from "../words.js";

function heading(incident) {
  const { resolution, started_at, peak_score, state } = incident;
  const isOpen = resolution === null;
  return [
    h("div.title", {}, h("h1", {}, streamLink(incident.stream)), statusPill(incident)),
    h("p.lead", {}, incident.summary),
    !isOpen && h("p.quiet", {}, ending(resolution)[1]),
    facts([
      [incident.cause === "silence" ? "Last sample" : "Began", [moment(started_at), isOpen && h("span.quiet", {}, " · ", ago(started_at))]],
      ["Ended", incident.ended_at !== null && moment(incident.ended_at)],
      ["Lasted", lasted(incident)],
      ["Peak score", peak_score !== null && score(peak_score)],
      ["Latest score", isOpen && incident.score !== null && score(incident.score)],
      ["The stream now", !isOpen && state && statePill(state)],
      ["Id", h("code", {}, incident.id)],
    ]),
  ];
}

function blame({ stream, channels, orders, isHeld, latest }) {
  const told = (channel) => toldApart(channel.observed, channel.expected);
  const columns = [
    ["Channel", "stream", (channel) => name(channel.name)],
    ["What it did", "wide", (channel) => channel.kind],
    ["Observed", "number", (channel) => told(channel)[0]],
    ["Expected", "number", (channel) => told(channel)[1]],
    latest && ["Latest", "number", (channel) => value(new Map(latest).get(channel.name) ?? null)],
    ["Share", "number", (channel) => channel.share !== null && `${Math.round(100 * channel.share)}%`],
    ["", "status", (channel) => isHeld && muteChannelButton(stream, channel.name, orders)],
  ];
  return channels.length > 0 && card("Channels to blame", table(columns.filter(Boolean), channels));
}

// The others that began with the incident, and the answers for all of them at once.
function groupCard() {
  let incident;
  const members = region("div", ({ group, id }) => [
    h("h2", {}, `${group.is_part ? "At least " : ""}${plural(group.stream_count, "stream")} began together`),
    group.shared_channels.length > 0 && h("p.quiet", {}, "They share ", names(group.shared_channels), "."),
    memberList(group, id),
  ]);
  const forAll = (verb) => () => ({ verb, incident, group: true });
  const verdicts = [
    choice(answerButton("Dismiss all", forAll("dismiss")), "Each of these was a false alarm."),
    choice(answerButton("Confirm all", forAll("confirm")), "Each of these is a real fault."),
  ];
  const [mute, orders] = [muteChoice(forAll("mute"), "Mute all", "No incident on these streams for "), groupOrderList()];
  const tooMany = h("p.quiet", {}, "These are too many for one answer. The command lkis-stream mute takes a pattern.");
  const node = card(null, members.node, verdicts, mute, tooMany, orders.node);
  const show = ({ group, id, cause }) => {
    [incident, node.hidden] = [id, !group];
    if (!group) return;
    const { orders: given, ...rest } = group;
    mute.hidden = group.count > group.incidents.length;
    tooMany.hidden = !mute.hidden;
    for (const verdict of verdicts) verdict.hidden = mute.hidden || cause !== "anomaly";
    members.show({ group: rest, id });
    orders.show(given);
  };
  return { node, show };
}

function verdicts({ id, stream, cause, isOpen, isHeld, given }) {
  const button = (label, verb) => answerButton(label, { verb, incident: id }, { given: given === verb });
  return [
    cause === "anomaly" && [
      choice(button("Dismiss", "dismiss"), "A false alarm. Others like it stay quiet on this stream, but a worse one fires."),
      choice(button("Confirm", "confirm"), "A real fault. Others like it will never be learned as normal."),
      isOpen && isHeld && acceptChoice(stream),
    ],
    !isHeld && h("p.quiet", {}, "No daemon is known to hold this stream now."),
  ];
}

export function incidentPage(id) {
  let stream;
  const [top, channels, group, choices] = [region("div.head", heading), region("div", blame), groupCard(), region("div", verdicts)];
  const [charts, orders, mute] = [traceCharts(), orderList(), muteChoice(() => ({ stream }))];
  const noChart = h("p.quiet", {}, "There is no chart. The daemon published none for this incident, or the console has had to make room for newer ones.");
  const left = h("div.stack", {}, card(null, charts.node, noChart), channels.node);
  const right = h("div.stack", {}, card("Your answer", choices.node, mute, orders.node), group.node);
  return {
    node: h("div.stack", {}, top.node, h("div.columns", {}, left, right)),
    source: () => `/api/incidents/${id}`,
    missing: ["There is no such incident", "It may be older than the alarms topic's retention. If it has only just begun, it will appear here by itself."],
    show(incident) {
      const { chart, group: _, orders: given, stream_now: now, opening, ...rest } = incident;
      const { cause, resolution } = incident;
      const later = new Set(incident.channels.map((channel) => channel.name));
      const verb = given.find((order) => order.id === incident.id && isStanding(order))?.verb;
      stream = incident.stream;
      top.show({ ...rest, state: now?.state });
      charts.show({ trace: chart, period: now?.period, resolution, endedAt: incident.ended_at });
      const blamed = [...incident.channels, ...opening.filter((each) => !later.has(each.name))];
      const latest = resolution === null && chart?.channels.map((channel) => [channel.name, channel.observed.at(-1)]);
      channels.show({ stream, channels: blamed, orders: given, isHeld: !!now, latest });
      group.show(incident);
      choices.show({ id: incident.id, stream, cause, isOpen: resolution === null, isHeld: !!now, given: verb });
      orders.show({ orders: given, stream, incident: incident.id });
      [noChart.hidden, mute.hidden] = [!!chart, !now];
      return `Incident on ${stream}`;
    },
  };
}

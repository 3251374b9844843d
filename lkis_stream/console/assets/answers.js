// The buttons that answer, and the list of a stream's answers with their effect.
import { ask, incidentAddress, refresh } from "./api.js";
import { h, name, region } from "./dom.js";
import { moment, sentence } from "./words.js";

const EFFECTS = {
  pending: ["waiting", "Waiting for the daemon"],
  in_effect: ["done", "In effect"],
  to_come: ["waiting", "Begins later"],
  undoing: ["waiting", "Undoing"],
  undone: ["gone", "Undone"],
};
const MUTES = [["1 hour", 3600], ["4 hours", 4 * 3600], ["1 day", 86400], ["1 week", 7 * 86400]];

const problem = h("p.problem", { role: "alert", onclick: () => problem.remove() });
let isSending = false;

async function send(control, ...request) {
  if (isSending) return;
  isSending = true;
  control.ariaBusy = "true";
  try {
    await ask(...request);
    problem.remove();
  } catch (error) {
    problem.textContent = `That did not work. ${sentence(error.message)}`;
    document.body.append(problem);
  }
  isSending = false;
  control.ariaBusy = null;
  refresh();
}

// `click` is the order, or a function that gives it. One that is `given` already cannot be given again.
export function answerButton(label, click, { given = false, kind = "", title = null } = {}) {
  const order = () => (typeof click === "function" ? click() : click);
  const onclick = ({ currentTarget }) => given || send(currentTarget, "/api/orders", "POST", order());
  const key = `${label} ${typeof click === "function" ? "" : JSON.stringify(click)}`;
  return h(`button.${kind}`, { type: "button", onclick, title, "data-key": key, "aria-disabled": String(given) }, label);
}

export const isStanding = (order) => !order.effect.startsWith("undo");

export const choice = (control, meaning, input = null) => h("div.choice", {}, control, h("p", {}, meaning), input);

export function acceptChoice(stream) {
  return choice(answerButton("Accept", { verb: "accept", stream }), "What the stream does now is its new normal.");
}

// Make it once for a page, so that the chosen length stays. `whom` gives the part of the order that names the streams.
export function muteChoice(whom, label = "Mute", meaning = "No incident on this stream for ") {
  const length = h("select", { "aria-label": "Length of the mute" }, MUTES.map(([text, seconds]) => h("option", { value: seconds }, text)));
  const button = answerButton(label, () => ({ verb: "mute", ...whom(), seconds: Number(length.value) }));
  return choice(button, [meaning, length]);
}

export function muteChannelButton(stream, channel, orders) {
  const given = orders.some((order) => order.verb === "mute" && order.channel === channel && isStanding(order));
  const title = `${channel} opens no incident on this stream until you undo it`;
  return answerButton(given ? "Muted" : "Mute channel", { verb: "mute", stream, channel }, { given, kind: "small", title });
}

function told(order, incident) {
  if (order.verb === "accept") return ["Accepted a new normal at ", moment(order.time)];
  if (order.verb === "missed") return ["Reported a missed fault at ", moment(order.at)];
  if (order.verb === "mute") {
    const what = order.channel ? ["channel ", name(order.channel)] : name(order.pattern);
    return ["Muted ", what, " until ", order.until ? moment(order.until) : "undone"];
  }
  const other = h("a", { href: incidentAddress(order.id) }, "the incident of ", moment(order.at));
  return [order.verb === "dismiss" ? "Dismissed " : "Confirmed ", order.id === incident ? "this incident" : other];
}

function orderLine(text, effect, ids, undoLabel) {
  const [kind, words] = EFFECTS[effect];
  const onclick = ({ currentTarget }) => send(currentTarget, `/api/orders/${ids.map(encodeURIComponent)}`, "DELETE", {});
  const undo = isStanding({ effect }) && h("button.small", { type: "button", onclick, "data-key": `undo ${ids[0]}` }, undoLabel);
  return h("li", {}, h("span", {}, text, h(`span.effect.${kind}`, {}, words)), undo);
}

function liveList(draw) {
  const list = region("ul.orders", draw);
  list.node.ariaLive = "polite";
  return list;
}

// `show` takes { orders, stream, incident }: the name and the id of what the page is about.
export const orderList = () =>
  liveList(({ orders, stream, incident }) =>
    orders.map((order) => {
      const isWider = order.verb === "mute" && order.pattern !== stream;
      return orderLine(told(order, incident), order.effect, [order.id], isWider ? ["Undo for ", name(order.pattern)] : "Undo");
    }),
  );

// `show` takes a group's `orders`.
export const groupOrderList = () =>
  liveList((orders) =>
    orders.map(({ verb, ids, in_effect }) => {
      const text = `${{ dismiss: "Dismissed", confirm: "Confirmed", mute: "Muted" }[verb]} ${ids.length} of them`;
      return orderLine(text, in_effect === ids.length ? "in_effect" : "pending", ids, "Undo all");
    }),
  );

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

const problem = h("p.problem", { role: "alert", hidden: true });
let isSending = false;

async function send(control, ...request) {
  if (isSending) return;
  isSending = true;
  control.ariaBusy = "true";
  try {
    await ask(...request);
    problem.hidden = true;
  } catch (error) {
    problem.textContent = `That did not work. ${sentence(error.message)}`;
    problem.hidden = false;
    problem.scrollIntoView({ block: "nearest" });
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

export const choice = (control, meaning) => h("div.choice", {}, control, h("p", {}, meaning));

export function acceptChoice(stream) {
  return choice(answerButton("Accept", { verb: "accept", stream }), "What the stream does now is its new normal.");
}

// Make it once for a page, so that the chosen length stays.
export function muteChoice(streamOf) {
  const length = h("select", { "aria-label": "Length of the mute" }, MUTES.map(([text, seconds]) => h("option", { value: seconds }, text)));
  const button = answerButton("Mute", () => ({ verb: "mute", stream: streamOf(), seconds: Number(length.value) }));
  return choice(button, ["No incident on this stream for ", length]);
}

export function muteChannelButton(stream, channel, orders) {
  const given = orders.some((order) => order.verb === "mute" && order.channel === channel && isStanding(order));
  const title = `${channel} opens no incident on this stream until you undo it`;
  return answerButton(given ? "Muted" : "Mute channel", { verb: "mute", stream, channel }, { given, kind: "small", title });
}

function told(order, incident) {
  const which = order.id === incident ? "this incident" : h("a", { href: incidentAddress(order.id) }, "the incident of ", moment(order.at));
  const until = order.until ? [" until ", moment(order.until)] : " until undone";
  return {
    dismiss: ["Dismissed ", which],
    confirm: ["Confirmed ", which],
    missed: ["Reported a missed fault at ", moment(order.at ?? null), order.channel && [" in ", name(order.channel)]],
    accept: ["Accepted a new normal at ", moment(order.time)],
    mute: ["Muted ", order.channel ? ["channel ", name(order.channel)] : name(order.pattern), until],
  }[order.verb];
}

// `show` takes { orders, stream, incident }: the name and the id of what the page is about.
export function orderList() {
  const list = region("ul.orders", ({ orders, stream, incident }) =>
    orders.map((order) => {
      const [kind, effect] = EFFECTS[order.effect];
      const undo = ({ currentTarget }) => send(currentTarget, `/api/orders/${encodeURIComponent(order.id)}`, "DELETE", {});
      const isWider = order.verb === "mute" && order.pattern !== stream;
      const label = isWider ? ["Undo for ", name(order.pattern)] : "Undo";
      return h(
        "li",
        {},
        h("span", {}, told(order, incident), h(`span.effect.${kind}`, {}, effect)),
        isStanding(order) && h("button.small", { type: "button", onclick: undo, "data-key": order.id }, label),
      );
    }),
  );
  list.node.ariaLive = "polite";
  return { node: h("div", {}, problem, list.node), show: list.show };
}

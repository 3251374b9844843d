// Shows the page that the address names, keeps it current, and says when it cannot be trusted.
import { ask, chosen, refresh } from "./api.js";
import { empty, field, h, region } from "./dom.js";
import { historyPage } from "./pages/history.js";
import { incidentPage } from "./pages/incident.js";
import { nowPage } from "./pages/now.js";
import { streamPage } from "./pages/stream.js";
import { streamsPage } from "./pages/streams.js";
import { weekPage } from "./pages/week.js";
import { ago, count, moment, sentence, setClock, updateAges } from "./words.js";

const PAUSE_MS = 2_000;
const HIDDEN_PAUSE_MS = 15_000;
const byId = (id) => document.getElementById(id);

// A page has a `node`, a `source()` to ask, `show(data, now)`, which returns its title, and what to say if `missing`.
function pageOf(path) {
  if (path.startsWith("/incidents/")) return incidentPage(path.slice("/incidents/".length));
  if (path === "/streams") return "name" in chosen() ? streamPage(chosen().name) : streamsPage();
  return ({ "/history": historyPage, "/week": weekPage }[path] ?? nowPage)();
}

const page = pageOf(location.pathname);
const notices = region(byId("notices"), (all) => all.map(({ level, text }) => h(`p.notice.${level}`, {}, text)));
const pulse = region(byId("pulse"), ([kind, text]) => h(`span.pulse.${kind}`, {}, text));
const footer = region(byId("footer"), ([input, commit, notifications]) => [
  h("span", {}, "Topic ", h("b", {}, input), commit && [", last scored ", ago(commit)]),
  notifications && h("span", {}, notifications),
  h("span", {}, "Times are in UTC"),
]);
const failure = region("div", ([title, advice]) => empty(title, advice));
let [latest, round, timer] = [null, 0, null];

function showInMain(node) {
  if (byId("main").firstChild !== node) byId("main").replaceChildren(node);
}

function showHealth(now) {
  setClock(now.time);
  const isSure = now.notices.every(({ level }) => level !== "error");
  notices.show(now.notices);
  pulse.show(isSure ? ["live", "Live"] : ["stale", "Not current"]);
  footer.show([now.input, now.last_commit, now.notifications]);
  Object.assign(byId("firing"), { hidden: !now.firing, textContent: count(now.firing) });
}

function showLost(error) {
  const since = latest ? ` What you see is from ${moment(latest.time).textContent} UTC.` : "";
  const lost = { level: "error", text: `${sentence(error.message)}${since} This page keeps trying.` };
  updateAges();
  notices.show([lost]);
  pulse.show(["stale", "Offline"]);
  document.title = "Offline · lkis-stream";
  if (latest) page.showLost?.({ ...latest, notices: [lost] });
}

function signIn() {
  const token = h("input", { type: "password", required: true, autocomplete: "current-password" });
  const problem = h("p.problem", { role: "alert", hidden: true });
  const onsubmit = (event) => {
    event.preventDefault();
    const refused = (error) => Object.assign(problem, { hidden: false, textContent: sentence(error.message) });
    ask("/api/session", "POST", { token: token.value }).then(refresh, refused);
  };
  const advice = h("p.quiet", {}, "It is in the file that console.token_file names. This browser will remember it for 30 days.");
  const button = h("button.primary", {}, "Open the console");
  showInMain(h("form.card.sign-in", { onsubmit }, h("h1", {}, "This console needs its token"), advice, field("Token", token), problem, button));
  token.focus();
}

async function update() {
  const own = ++round;
  clearTimeout(timer);
  const [now, data] = await Promise.allSettled([ask(page.needsEntries ? "/api/now" : "/api/now?brief"), ask(page.source())]);
  if (own !== round) return;
  if (now.reason?.status === 401) return byId("main").querySelector(".sign-in") || signIn();
  timer = setTimeout(update, document.hidden ? HIDDEN_PAUSE_MS : PAUSE_MS);
  const error = now.reason ?? data.reason;
  if (now.value) showHealth((latest = now.value));
  if (error?.status === 404 && page.missing) {
    failure.show(page.missing);
    showInMain(failure.node);
  } else if (error?.status === 400) {
    notices.show([...latest.notices, { level: "warning", text: sentence(error.message) }]);
    showInMain(page.node);
  } else if (error) {
    showLost(error);
  } else {
    showInMain(page.node);
    document.title = `${latest.firing ? `(${count(latest.firing)}) ` : ""}${page.show(data.value, latest)} · lkis-stream`;
  }
}

document.querySelector(`nav a[href="${CSS.escape(location.pathname)}"]`)?.setAttribute("aria-current", "page");
addEventListener("refresh", update);
document.addEventListener("visibilitychange", () => document.hidden || update());
addEventListener("keydown", (event) => {
  const search = document.querySelector("input[type=search]");
  if (event.key !== "/" || !search || event.target.matches("input")) return;
  event.preventDefault();
  search.focus();
});
update();

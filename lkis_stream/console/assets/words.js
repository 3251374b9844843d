// Numbers, times and states in an operator's words. Times are in UTC, as in alarms, charts and commands.
import { h } from "./dom.js";

export const STATES = {
  alarm: "In alarm",
  silent: "Silent",
  drifting: "Drifting",
  muted: "Muted",
  learning: "Learning",
  watched: "Watched",
};

// A label, and what it means for the fault.
const ENDINGS = {
  recovered: ["Recovered", "The stream is normal again."],
  new_normal: ["New normal", "The change was accepted. If it is a fault, it is still there and will not alarm again."],
  superseded: ["Superseded", "A new fault began during this one, and has an incident of its own."],
  muted: ["Muted", "A mute ended it. If the fault is still there, it alarms again after the mute."],
  dismissed: ["Dismissed", "It was dismissed as a false alarm, so others like it stay quiet on this stream."],
  evicted: ["Forgotten", "The stream was idle for so long that the daemon forgot it, or it has no model any more."],
  reset: ["State lost", "The daemon lost the stream's state, so it is not known whether the fault is over."],
  unknown: ["End unknown", "The record that ended it is lost, or the daemon was started afresh."],
};

export const ending = (resolution) => (Object.hasOwn(ENDINGS, resolution) ? ENDINGS[resolution] : [resolution, ""]);

export const count = (number) => number.toLocaleString("en");
export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
export const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}${/[.?]$/.test(text) ? "" : "."}`;
export const value = (number, digits = 4) => (number === null ? "–" : formatNumber(number, digits));

// Rounded down, so that a near miss never reads as 1.00.
export function score(number) {
  if (number === null) return "–";
  const digits = number < 10 ? 2 : number < 100 ? 1 : 0;
  return number < 1e6 ? (Math.floor(number * 10 ** digits + 1e-4) / 10 ** digits).toFixed(digits) : number.toExponential(0);
}

// With enough digits to show how they differ.
export function toldApart(...numbers) {
  const differ = (digits) => new Set(numbers.map((number) => value(number, digits))).size === new Set(numbers).size;
  const digits = [3, 4, 5, 6].find(differ) ?? 6;
  return numbers.map((number) => value(number, digits + 1));
}

export function duration(seconds) {
  if (seconds > 0 && seconds < 1) return `${value(seconds, 2)} s`;
  const units = [[365 * 86400, "years"], [86400, "days"], [3600, "h"], [60, "min"]];
  const [size, unit] = units.find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${count(Math.round(Math.max(seconds, 0) / size))} ${unit}`;
}

// Anything else is more likely a stopwatch's reading.
export const isDate = (seconds) => seconds >= 1e8 && seconds < 253_402_300_800;
export const isoTime = (seconds) => new Date(seconds * 1000).toISOString().slice(0, 19);

export function day(seconds, options = {}) {
  return new Date(seconds * 1000).toLocaleDateString("en-GB", { day: "numeric", month: "short", timeZone: "UTC", ...options });
}

export function moment(seconds) {
  if (!isDate(seconds)) return seconds === null ? "–" : `${value(seconds, 8)} s`;
  const isThisYear = isoTime(seconds).slice(0, 4) === isoTime(now()).slice(0, 4);
  const text = `${day(seconds, isThisYear ? {} : { year: "numeric" })}, ${isoTime(seconds).slice(11)}`;
  return h("time", { dateTime: `${isoTime(seconds)}Z`, title: `Your time: ${new Date(seconds * 1000).toLocaleString()}` }, text);
}

// The console's clock, since the browser's may be off.
let clockOffset = 0;
const now = () => Date.now() / 1000 + clockOffset;
const age = (seconds) => (now() - seconds < 5 ? (seconds - now() > 60 ? "ahead of the clock" : "just now") : `${duration(now() - seconds)} ago`);

export function ago(seconds) {
  if (!isDate(seconds)) return seconds === null ? "–" : `at ${moment(seconds)}`;
  return h("time", { "data-since": seconds, title: `${isoTime(seconds).replace("T", " ")} UTC` }, age(seconds));
}

export function setClock(seconds) {
  clockOffset = seconds - Date.now() / 1000;
  updateAges();
}

export function updateAges() {
  for (const time of document.querySelectorAll("[data-since]")) {
    const text = age(Number(time.dataset.since));
    if (time.textContent !== text) time.textContent = text;
  }
}

// The server draws every page. This script swaps in the parts that change, and drives the search fields.
const TYPING_MS = 250;
const clock = new Intl.DateTimeFormat(undefined, {
  year: "numeric",
  month: "short",
  day: "numeric",
  hour: "2-digit",
  minute: "2-digit",
  timeZoneName: "short",
});

/** Shows times in the reader's zone, and offers that zone for times that are yet to be typed. */
function localise(root) {
  for (const time of root.querySelectorAll("time")) time.textContent = clock.format(new Date(time.dateTime));
  for (const zone of root.querySelectorAll("input.zone[value='']")) {
    zone.setAttribute("value", clock.resolvedOptions().timeZone);
  }
  return root;
}

/** The page that the server answers with, or null if it does not. */
async function load(address, options) {
  const offline = document.getElementById("offline");
  try {
    const response = await fetch(new URL(address, location.origin), options);
    const text = await response.text();
    const page = localise(new DOMParser().parseFromString(text, "text/html"));
    // A refusal or a proxy's error must not take the place of what was typed.
    offline.hidden = Boolean(page.querySelector("#main, [role=listbox]")) && !page.getElementById("failure");
    return offline.hidden ? Object.assign(page, { redirect: response.redirected && response.url }) : null;
  } catch (error) {
    if (error.name !== "AbortError") offline.hidden = false;
    return null;
  }
}

function unfold(element) {
  for (let fold = element.closest("details"); fold; fold = fold.parentElement.closest("details"))
    fold.open = true;
}

/** A mistake must not hide in a part of the form that is folded away. */
function unfoldMessages() {
  document.querySelectorAll("details .said > *").forEach(unfold);
}

function swapLiveParts(page) {
  for (const part of page.querySelectorAll("[data-live]")) {
    const shown = document.getElementById(part.id);
    if (shown && !shown.isEqualNode(part) && !shown.contains(document.activeElement)) shown.replaceWith(part);
  }
}

async function refresh(seconds) {
  const page = document.hidden ? null : await load(location.pathname + location.search);
  if (page) swapLiveParts(page);
  setTimeout(refresh, 1000 * seconds, seconds);
}

// The editor. Its form is always sent whole, so the server needs no memory of a draft.

const editor = () => document.getElementById("editor");
let previewing = null;
let timer = null;

function send(button, signal) {
  const body = new URLSearchParams(new FormData(editor(), button));
  return load(location.pathname + location.search, { method: "POST", body, signal });
}

function cancelPreview() {
  clearTimeout(timer);
  previewing?.abort();
}

async function preview() {
  cancelPreview();
  previewing = new AbortController();
  const page = await send(null, previewing.signal);
  if (!page) return document.getElementById("preview").removeAttribute("aria-busy");
  swapLiveParts(page);
  unfoldMessages();
  document.getElementById("preview").removeAttribute("aria-busy");
  for (const control of editor().querySelectorAll("[aria-invalid]")) {
    control.setAttribute(
      "aria-invalid",
      page.getElementById(control.id)?.getAttribute("aria-invalid") ?? "false",
    );
  }
}

function edited(control) {
  if (!editor()?.contains(control)) return;
  if (!control.closest("#trial")) editor().dataset.unsaved = "";
  document.getElementById("preview").setAttribute("aria-busy", "true");
  cancelPreview();
  timer = setTimeout(preview, TYPING_MS);
}

async function act(button) {
  if (editor().hasAttribute("aria-busy")) return;
  // A date with no time is sent as empty, which would start a promotion at once.
  const unfinished = [...editor().elements].find((control) => control.validity.badInput);
  if (unfinished) {
    unfold(unfinished);
    return unfinished.reportValidity();
  }
  cancelPreview();
  editor().setAttribute("aria-busy", "true");
  const page = await send(button);
  editor().removeAttribute("aria-busy");
  if (!page) return;
  if (page.redirect) {
    delete editor().dataset.unsaved;
    return location.replace(page.redirect);
  }
  const opened = [...editor().querySelectorAll("details[open][id]")].map((details) => details.id);
  editor().replaceWith(page.getElementById("editor"));
  for (const id of opened) document.getElementById(id)?.setAttribute("open", "");
  unfoldMessages();
  (editor().querySelector("[autofocus]") ?? document.getElementById(button.id) ?? editor()).focus();
}

// A picker is a search field, with the chosen items or tags before it.

let searching = null;

async function suggest(input) {
  searching?.abort();
  searching = new AbortController();
  const query = new URLSearchParams({ of: input.dataset.suggest, q: input.value });
  const page = await load(`/catalogue/suggestions?${query}`, { signal: searching.signal });
  if (!page || document.activeElement !== input) return;
  listOf(input).replaceChildren(...page.querySelectorAll("[role=option]"));
  expand(input, true);
}

const listOf = (input) => document.getElementById(input.getAttribute("aria-controls"));

function expand(input, open) {
  listOf(input).hidden = !open;
  if (!open) listOf(input).replaceChildren();
  input.setAttribute("aria-expanded", open);
  input.removeAttribute("aria-activedescendant");
}

function move(input, step) {
  const options = [...listOf(input).querySelectorAll("[data-value]")];
  if (!options.length) return suggest(input);
  const at = options.findIndex((option) => option.ariaSelected === "true");
  const next = options.at(at < 0 ? Math.min(step, 0) : (at + step) % options.length);
  for (const option of options) option.ariaSelected = option === next;
  input.setAttribute("aria-activedescendant", next.id);
  next.scrollIntoView({ block: "nearest" });
}

function choose(input, value, label) {
  const picker = input.closest(".picker");
  const chips = [...picker.querySelectorAll(".chip")];
  for (const chip of chips) {
    if ("single" in picker.dataset || chip.querySelector("input").value === value) chip.remove();
  }
  const chip = picker.querySelector("template").content.firstElementChild.cloneNode(true);
  chip.querySelector("input").value = value;
  chip.querySelector("bdi").textContent = label;
  chip.querySelector("button").ariaLabel = `Remove ${label}`;
  input.before(chip);
  input.value = "";
  searching?.abort();
  expand(input, false);
  edited(input);
}

document.addEventListener("input", ({ target }) =>
  target.dataset.suggest ? suggest(target) : edited(target),
);

document.addEventListener("keydown", (event) => {
  const { target, key } = event;
  if (!target.dataset.suggest) return;
  if (key === "ArrowDown" || key === "ArrowUp") move(target, key === "ArrowDown" ? 1 : -1);
  else if (key === "Escape") expand(target, false);
  else if (key === "Enter") {
    const option = listOf(target).querySelector("[aria-selected=true]");
    if (option) choose(target, option.dataset.value, option.dataset.label);
    else if (target.value) choose(target, target.value, target.value);
  } else return;
  event.preventDefault();
});

document.addEventListener("mousedown", (event) => {
  const list = event.target.closest("[role=listbox]");
  if (!list) return;
  // The field keeps the focus, or the list would close before the click.
  event.preventDefault();
  const chosen = event.target.closest("[data-value]")?.dataset;
  if (chosen) choose(list.closest(".picker").querySelector("[data-suggest]"), chosen.value, chosen.label);
});

document.addEventListener("focusout", ({ target }) => {
  if (!target.dataset?.suggest) return;
  expand(target, false);
  if (target.value) edited(target);
});

document.addEventListener("click", ({ target }) => {
  if (!target.matches(".chip button")) return;
  const input = target.closest(".picker").querySelector("[data-suggest]");
  target.closest(".chip").remove();
  input.focus();
  edited(input);
});

document.addEventListener("submit", (event) => {
  if (event.target !== editor()) return;
  event.preventDefault();
  if (event.submitter?.name) act(event.submitter);
  else preview();
});

addEventListener("beforeunload", (event) => {
  if (editor() && "unsaved" in editor().dataset) event.preventDefault();
});

localise(document);
unfoldMessages();
const seconds = Number(document.querySelector("main").dataset.refresh);
if (seconds) setTimeout(refresh, 1000 * seconds, seconds);

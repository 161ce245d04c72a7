// Asks lensq for the page's rows, and tells it what the visitor saw and did.
import { Client, Tracker } from "lensq-client";

const place = /** @type {HTMLElement} */ (document.getElementById("rows"));
const { client, placements, about, viewed } = JSON.parse(place.dataset.settings ?? "");
const lensq = new Client({ ...client, renewToken: async () => (await fetch("/token")).text() });
const tracker = new Tracker(lensq);
const euros = new Intl.NumberFormat("en", { style: "currency", currency: "EUR" });

/** @param {string} name @param {object} properties @param {(Node | string)[]} children */
function element(name, properties, ...children) {
  const made = Object.assign(document.createElement(name), properties);
  made.append(...children);
  return made;
}

/** @param {import("lensq-client").Item} item */
function card({ item, title, fields }) {
  const parts = [
    element("img", { src: fields.image, alt: "" }),
    title,
    element("b", {}, euros.format(Number(fields.price))),
  ];
  return element("li", {}, element("a", { href: `/products/${encodeURIComponent(item)}` }, ...parts));
}

/** An empty row still gets an element, so that an experiment counts its visitor. @param {import("lensq-client").Answer} row */
function draw(row) {
  const section = element("section", {});
  const heading = [row.title, row.tag?.replace("category:", "")].filter(Boolean).join(": ");
  if (row.items.length)
    section.append(element("h2", {}, heading), element("ul", { className: "cards" }, ...row.items.map(card)));
  place.append(section);
  if (row.items.length || row.experiment) tracker.watch(section, row);
}

if (viewed) tracker.track({ item: viewed, type: "view" });

document.addEventListener("submit", async (event) => {
  const form = /** @type {HTMLFormElement} */ (event.target);
  const path = form.getAttribute("action");
  if (path === "/basket") tracker.track({ item: viewed, type: "cart" });
  if (path === "/login") {
    // A guest's token is refused after the login, so what is waiting goes first.
    event.preventDefault();
    await tracker.flush();
    form.submit();
  }
});

try {
  const page = placements.length ? await lensq.page(placements, { about }) : { rows: [], leftOut: [] };
  for (const row of [...page.rows, ...page.leftOut]) draw(row);
} catch (error) {
  console.warn("The shop goes on without its recommendations.", error);
}
place.dataset.done = "";

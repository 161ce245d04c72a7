// The shop's own pages. Each names the placements that the browser then asks lensq for.

/** @typedef {{ id: string, title: string, price: number, aisle: string, url: string, image: string }} Product */
/** @typedef {{ title: string, top: Markup, rest?: Markup, placements?: string[], about?: string[], viewed?: string }} Page */

const euros = new Intl.NumberFormat("en", { style: "currency", currency: "EUR" });

class Markup {
  /** @param {string} text */
  constructor(text) {
    this.text = text;
  }
}

/** @param {unknown} value @returns {string} */
function escaped(value) {
  if (Array.isArray(value)) return value.map(escaped).join("");
  return value instanceof Markup
    ? value.text
    : String(value ?? "").replace(/[&<>"']/g, (c) => `&#${c.charCodeAt(0)};`);
}

/** A template in which values stay text. @param {TemplateStringsArray} parts @param {unknown[]} values */
function html(parts, ...values) {
  return new Markup(String.raw({ raw: parts }, ...values.map(escaped)));
}

/** @param {Page} page @param {string | undefined} member @param {number} inBasket @param {object} client */
export function layout({ title, top, rest, placements = [], about, viewed }, member, inBasket, client) {
  const account = member
    ? html`<form method="post" action="/logout">${member} <button class="link">Log out</button></form>`
    : html`<a href="/login">Log in</a>`;
  return html`<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>${title} · Fernwood</title>
<link rel="icon" href="data:,">
<link rel="stylesheet" href="/style.css">
<script type="importmap">{"imports": {"lensq-client": "/lensq/index.js"}}</script>
<script type="module" src="/app.js"></script>
<header><a class="brand" href="/">Fernwood</a><nav>${account}<a href="/basket">Basket (${inBasket})</a></nav></header>
<main>
  ${top}
  <div id="rows" data-settings="${JSON.stringify({ client, placements, about, viewed })}"></div>
  ${rest}
</main>
<footer>An invented shop, with recommendations by lensq.</footer>
</html>`.text;
}

/** @param {Product[]} products @param {string | null} chosen @returns {Page} */
export function home(products, chosen) {
  const aisles = [...new Set(products.map((each) => each.aisle))];
  const links = html`<p class="aisles">${aisles.map((aisle) => html`<a href="/?aisle=${aisle}">${aisle}</a>`)}</p>`;
  const cards = products
    .filter((each) => each.aisle === (chosen ?? aisles[0]))
    .map(
      ({ url, image, title, price }) =>
        html`<li><a href="${url}"><img src="${image}" alt="">${title}<b>${euros.format(price)}</b></a>`,
    );
  return {
    title: "Home",
    top: html`<section class="hero"><h1>Good things for the house, the garden and the hills</h1>${links}</section>`,
    rest: html`<section id="aisle"><h2>Everything for ${chosen ?? aisles[0]}</h2><ul class="cards">${cards}</ul></section>`,
    placements: chosen ? [] : ["again", "for-you", "aisles"],
  };
}

/** @param {Product} product @returns {Page} */
export function product({ id, title, price, image, aisle }) {
  const top = html`<section class="product"><img src="${image}" alt=""><div>
    <a href="/?aisle=${aisle}">${aisle}</a><h1>${title}</h1><p class="price">${euros.format(price)}</p>
    <form method="post" action="/basket"><button name="item" value="${id}">Add to basket</button></form>
  </div></section>`;
  return { title, top, placements: ["alternatives", "goes-with"], about: [id], viewed: id };
}

/** @param {Product[]} products @returns {Page} */
export function basket(products) {
  if (!products.length)
    return { title: "Basket", top: html`<h1>Your basket is empty</h1>`, placements: ["for-you"] };
  const lines = products.map(
    ({ id, url, image, title, price }) => html`<li><img src="${image}" alt=""><a href="${url}">${title}</a>
      <form method="post" action="/remove"><button class="link" name="item" value="${id}">Remove</button></form>
      <b>${euros.format(price)}</b>`,
  );
  const total = euros.format(products.reduce((sum, each) => sum + each.price, 0));
  const top = html`<section class="panel"><h1>Your basket</h1><ul class="lines">${lines}</ul>
    <form method="post" action="/checkout"><button>Buy for ${total}</button></form></section>`;
  return { title: "Basket", top, placements: ["add-ons", "for-you"], about: products.map((each) => each.id) };
}

/** @returns {Page} */
export function login() {
  const top = html`<section class="panel"><h1>Log in</h1><p>This is a demo, so any name will do.</p>
    <form method="post" action="/login"><label>Name <input name="name" required maxlength="60"></label> <button>Log in</button></form>
  </section>`;
  return { title: "Log in", top };
}

/** @returns {Page} */
export function thanks() {
  return {
    title: "Thank you",
    top: html`<section class="panel"><h1>Thank you for your order</h1><a href="/">Keep shopping</a></section>`,
  };
}

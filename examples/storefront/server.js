// A small shop. It keeps its own products, baskets and logins, so it works when lensq is down.
import { randomUUID } from "node:crypto";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { Client, UnavailableError } from "lensq-client";
import { userToken } from "lensq-client/server";
import * as pages from "./pages.js";

/** @import { IncomingMessage, ServerResponse } from "node:http" */
/** @typedef {{ guest: string, member?: string, basket: pages.Product[] }} Session */

const { PORT, PRODUCTS = "", HTTP_URL = "", PUBLIC_URL = "", WRITE_TOKEN, SIGNING_KEY = "" } = process.env;
const lensq = new Client({ url: HTTP_URL, token: WRITE_TOKEN });
/** @type {pages.Product[]} */
const products = JSON.parse(readFileSync(PRODUCTS, "utf8"));
/** @type {Map<string, Session>} */
const sessions = new Map();

/**
 * Tell lensq, and keep trying while it is down. A real shop would queue these where a restart cannot lose them.
 * @param {import("lensq-client").Event[]} events
 */
function report(events, requestId = randomUUID()) {
  lensq.record(events, { requestId }).catch((error) => {
    if (error instanceof UnavailableError) setTimeout(report, 2000, events, requestId);
    else console.error(error);
  });
}

/** @param {Session} session */
function tokenOf({ guest, member }) {
  return userToken(SIGNING_KEY, member ?? guest, { guest: !member });
}

/**
 * Does what a form asks, and returns the address to go to.
 * @param {string} path @param {URLSearchParams} form @param {Session} session
 */
function act(path, form, session) {
  const timestamp = new Date().toISOString();
  const product = products.find((each) => each.id === form.get("item"));
  const name = form.get("name")?.trim();
  if (path === "/basket" && product && !session.basket.includes(product)) session.basket.push(product);
  if (path === "/remove") session.basket = session.basket.filter((each) => each !== product);
  if (path === "/login" && name && !session.member) {
    session.member = name;
    report([{ op: "merge_user", user: session.guest, into: name, timestamp }]);
  }
  // The old id stands for the member now, so the next person on this device needs another.
  if (path === "/logout")
    Object.assign(session, { guest: `guest-${randomUUID()}`, member: undefined, basket: [] });
  if (path === "/checkout" && session.basket.length) {
    // Anyone can send a browser's events, so money is recorded here.
    const order = {
      user: session.member ?? session.guest,
      eventId: randomUUID(),
      currency: "EUR",
      timestamp,
    };
    report(
      session.basket.splice(0).map(({ id, price }) => ({ ...order, item: id, type: "buy", revenue: price })),
    );
    return "/thanks";
  }
  return session.basket.length || path === "/remove" ? "/basket" : "/";
}

/** @param {URL} url @param {Session} session */
function pageAt({ pathname, searchParams }, session) {
  const product = products.find((each) => each.url === pathname);
  if (product) return pages.product(product);
  if (pathname === "/") return pages.home(products, searchParams.get("aisle"));
  if (pathname === "/basket") return pages.basket(session.basket);
  if (pathname === "/login") return pages.login();
  return pathname === "/thanks" ? pages.thanks() : undefined;
}

/** @param {string} path */
function fileAt(path) {
  const module = /^\/lensq\/(\w+\.js)$/.exec(path)?.[1];
  if (module) return new URL(module, import.meta.resolve("lensq-client"));
  return ["/app.js", "/style.css"].includes(path) ? new URL(`public${path}`, import.meta.url) : undefined;
}

/** @param {IncomingMessage} request @param {ServerResponse} response */
async function respond(request, response) {
  const url = new URL(request.url ?? "/", "http://shop");
  const file = fileAt(url.pathname);
  if (file) {
    const type = url.pathname.endsWith(".css") ? "text/css" : "text/javascript";
    return response.setHeader("Content-Type", type).end(readFileSync(file));
  }
  const id = /(?:^|; )shop=([\w-]+)/.exec(request.headers.cookie ?? "")?.[1] ?? "";
  const session = sessions.get(id) ?? { guest: `guest-${randomUUID()}`, basket: [] };
  if (!sessions.has(id)) {
    const cookie = randomUUID();
    sessions.set(cookie, session);
    response.setHeader("Set-Cookie", `shop=${cookie}; HttpOnly; SameSite=Lax; Path=/`);
  }
  response.setHeader("Cache-Control", "no-store");
  if (request.method === "POST") {
    let body = "";
    for await (const piece of request) body = (body + piece).slice(0, 1000);
    return response.writeHead(303, { Location: act(url.pathname, new URLSearchParams(body), session) }).end();
  }
  if (url.pathname === "/token") return response.end(tokenOf(session));
  const page = pageAt(url, session);
  if (!page) return response.writeHead(404).end("There is no such page.");
  const html = pages.layout(page, session.member, session.basket.length, {
    url: PUBLIC_URL,
    token: tokenOf(session),
  });
  return response.setHeader("Content-Type", "text/html; charset=utf-8").end(html);
}

createServer((request, response) => {
  respond(request, response).catch((error) => {
    console.error(error);
    response.writeHead(500).end();
  });
}).listen(Number(PORT), "127.0.0.1");

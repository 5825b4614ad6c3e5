// Opens a URL in Chromium, and answers each POST with the value that its body has as an expression in that page.
import { createServer } from "node:http";
import { text } from "node:stream/consumers";

import { chromium } from "playwright-core";

const browser = await chromium.launch({ executablePath: "/usr/bin/chromium", args: ["--no-proxy-server"] });
const page = await browser.newPage();
await page.goto(process.argv[2]);

const server = createServer(async (request, response) => {
  const value = await page.evaluate(await text(request)).catch((error) => `error: ${error.message}`);
  response.end(String(value));
});
server.listen(0, "127.0.0.1", () => console.log(`Browser on 127.0.0.1:${server.address().port}`));

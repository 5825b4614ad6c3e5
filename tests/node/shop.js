// An app as people write them, with no thought for a cache in front: Express, sessions, and default headers.
import express from "express";
import session from "express-session";

const app = express();
app.use(express.urlencoded());
app.use(session({ secret: "only for tests", resave: false, saveUninitialized: false }));

let renders = 0;

app.get("/", (request, response) => {
  response.set("Cache-Control", "public, max-age=60").send(`Welcome, render ${++renders}`);
});

app.post("/login", (request, response) => {
  request.session.user = request.body.user;
  response.redirect("/account");
});

app.get("/account", (request, response) => {
  if (request.session.user) {
    response.send(`Account of ${request.session.user}`);
  } else {
    response.status(401).send("Please log in");
  }
});

const server = app.listen(0, "127.0.0.1", () => console.log(`Serving ${server.address().port}`));

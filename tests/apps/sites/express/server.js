const express = require("express");

const app = express();
const isMember = (request) => /(^|; )session=member/.test(request.headers.cookie ?? "");
const page = (body) =>
  `<!doctype html><link rel="icon" href="data:,"><link rel="stylesheet" href="/site.css">
   <a href="/">Home</a> <a href="/about">About</a> <a href="/files/wages.css">Wages</a>${body}`;

app.get("/", (request, response) =>
  response.send(page(`<h1>Hello, ${isMember(request) ? "member" : "stranger"}</h1>`)));
app.get("/about", (_, response) => response.send(page("<h1>About us</h1>")));
app.get("/login", (_, response) =>
  response.send(page('<form method="post"><input name="password"></form>')));
app.post("/login", express.urlencoded(), (request, response) => {
  if (request.body.password === "sesame") response.cookie("session", "member", { httpOnly: true });
  response.redirect("/");
});
app.use("/files", (request, response, next) => (isMember(request) ? next() : response.sendStatus(401)));
app.use(express.static(`${__dirname}/public`, { maxAge: "1h" }));
app.listen(Number(process.argv[2]), "127.0.0.1");

import express from "express";

const server = express()
  .use((_, response) => response.end())
  .listen(0, "127.0.0.1", () => console.error(`listening on http://127.0.0.1:${server.address().port}/`));

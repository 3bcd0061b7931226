import { Router } from "express";
import { assetRouter } from "../../pages/assets.js";
import type { Feature } from "../feature.js";

export function start(): Feature {
  return { openRouter: Router().use("/@", assetRouter()) };
}

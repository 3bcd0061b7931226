import { fileURLToPath } from "node:url";
import ejs from "ejs";

const TEMPLATE = fileURLToPath(new URL("../../../views/builds/badge.ejs", import.meta.url));

const COLOURS: Readonly<Record<string, string>> = {
  success: "#1f8038",
  warning: "#9a6700",
  error: "#c4282f",
  abort: "#c4282f",
  abnormal: "#c4282f",
  building: "#0b5cc4",
};

/** An SVG image that reads `build | STATUS`. */
export function renderBadge(status: string): Promise<string> {
  const data = { status, colour: COLOURS[status] ?? "#6a737f", textWidth: Math.round(status.length * 6.4) };
  return ejs.renderFile(TEMPLATE, data, { cache: true });
}

import { loadServerConfig, type ServerConfig } from "./config/server.js";
import type { Face, FaceContext } from "./face.js";

interface FaceModule {
  openFace(context: FaceContext): Promise<Face>;
}

/** The faces that a table of this name turns on. `POST /builds` asks them in this order. */
const BY_SECTION: Readonly<Record<string, () => Promise<FaceModule>>> = {
  queued: () => import("./queued/face.js"),
  images: () => import("./images/face.js"),
};

export const loadRemoteConfig = (file: string): ServerConfig => loadServerConfig(file, Object.keys(BY_SECTION));

/** The code of command builds, and of the faces that the configuration turns on. */
export function loadFaces(config: ServerConfig): Promise<FaceModule[]> {
  const sections = Object.entries(BY_SECTION).filter(([name]) => name in config.sections);
  return Promise.all([import("./commands/face.js"), ...sections.map(([, load]) => load())]);
}

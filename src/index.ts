// All that the package offers to programs. Whatever is exported here is kept in every later release.
export { type HandlerReply, type HandlerRequest, runHandler } from "./builtin/handler-helper.js";
export { type Manifest, ManifestError, valueOf, valuesOf } from "./manifest/manifest.js";
export { parseManifest, parseManifestList } from "./manifest/parse.js";
export { type SerializeOptions, serializeManifest, serializeManifestList } from "./manifest/serialize.js";

import { z } from "zod";

// These schemas describe an in-toto statement of SLSA provenance. docs/developers/artifacts.md explains brep's fields.

const STATEMENT_TYPE = "https://in-toto.io/Statement/v1";
const PREDICATE_TYPE = "https://slsa.dev/provenance/v1";
export const BUILD_TYPE = "urn:brep-ts:build:1";

const resource = z.object({
  name: z.string(),
  uri: z.string().optional(),
  digest: z.record(z.string(), z.string()),
});

const command = z.object({
  package: z.string(),
  step: z.string(),
  script: z.string(),
  arguments: z.array(z.string()),
  startedOn: z.string(),
  finishedOn: z.string(),
});

const compilerCache = z.object({
  tool: z.string(),
  /** The branch or tag whose earlier builds could supply object files. */
  reference: z.string(),
  hits: z.number(),
  misses: z.number(),
});

const isolation = z.object({
  /** It is absent from the provenance of earlier releases, which had no guests. */
  isolation: z.enum(["none", "namespaces", "vm"]).optional(),
  guest: z.object({ kernel: resource, root: z.boolean() }).optional(),
});

const auxiliary = isolation.extend({
  name: z.string(),
  /** The `NAME` of `build-auxiliary-NAME`, or empty. */
  label: z.string(),
  environment: resource,
  run: z.string(),
  ready: z.string(),
});

const predicate = z.object({
  buildDefinition: z.object({
    buildType: z.literal(BUILD_TYPE),
    externalParameters: z.object({
      package: z.string(),
      version: z.string(),
      target: z.string(),
      targetConfig: z.array(z.string()),
      packageConfig: z.array(z.string()),
    }),
    internalParameters: z.object({
      environment: resource,
      recipe: resource,
      sandboxed: z.boolean(),
      ...isolation.shape,
      network: z.boolean(),
      /** Whether the build stopped at a breakpoint, where someone could change it. */
      interactive: z.boolean(),
      tools: z.record(z.string(), z.string()),
      prelude: z.string(),
      commands: z.array(command),
      /** It is absent if the build had no auxiliary machines. */
      auxiliaries: z.array(auxiliary).optional(),
      /** It is absent if the build was kept from all caches. */
      caches: z.object({ sources: z.array(z.string()), compiler: compilerCache.optional() }).optional(),
    }),
    /** The package's own source comes first. */
    resolvedDependencies: z.array(resource),
  }),
  runDetails: z.object({
    builder: z.object({ id: z.string() }),
    metadata: z.object({ invocationId: z.string(), startedOn: z.string(), finishedOn: z.string() }),
  }),
});

export const statementSchema = z.object({
  _type: z.literal(STATEMENT_TYPE),
  subject: z.array(resource),
  predicateType: z.literal(PREDICATE_TYPE),
  predicate,
});

export type Resource = z.infer<typeof resource>;
export type AuxiliaryRecord = z.infer<typeof auxiliary>;
export type IsolationRecord = z.infer<typeof isolation>;
export type CommandRecord = z.infer<typeof command>;
export type CompilerCacheRecord = z.infer<typeof compilerCache>;
export type CachesRecord = Provenance["buildDefinition"]["internalParameters"]["caches"];
export type Statement = z.infer<typeof statementSchema>;
export type Provenance = z.infer<typeof predicate>;

export function statementAbout(subject: Resource, provenance: Provenance): Statement {
  return { _type: STATEMENT_TYPE, subject: [subject], predicateType: PREDICATE_TYPE, predicate: provenance };
}

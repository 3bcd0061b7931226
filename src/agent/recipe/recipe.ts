import { readdirSync } from "node:fs";
import path from "node:path";
import { fileURLToPath } from "node:url";
import { z } from "zod";
import { checkToml, readToml, readTomlText } from "../../config/toml.js";
import { sha256 } from "../../fsops/sha256.js";
import { UserError } from "../../platform/errors/user-error.js";

const SHIPPED = fileURLToPath(new URL("../../../etc/recipes/", import.meta.url));

const pattern = z.string().transform((text, context) => {
  try {
    return new RegExp(text);
  } catch {
    context.addIssue({ code: "custom", message: "not a regular expression" });
    return z.NEVER;
  }
});

/** The kinds of `step.arguments` that stand for the arguments of `bpkg build`. */
export const SPEC_KINDS = ["package-spec", "linked-spec", "standalone-spec", "installed-spec"] as const;
export type SpecKind = (typeof SPEC_KINDS)[number];

const stepSchema = z.strictObject({
  id: z
    .string()
    .regex(/^[a-z][a-z\d-]*(\.[a-z][a-z\d-]*)+$/, "expected lower-case words joined by dots, like make.test"),
  operation: z
    .string()
    .regex(/^[a-z][a-z\d-]*$/, "expected a lower-case word, like test")
    .refine((name) => name !== "fetch" && name !== "upload", "fetch and upload are the agent's own operations"),
  run: z.string().min(1),
  arguments: z.array(z.enum(["target-config", "package-variables", ...SPEC_KINDS])).default([]),
  enabled: z.boolean().default(true),
  "enabled-by": z
    .string()
    .regex(/^[\w.]+$/, "expected a variable's name, like config.install.root")
    .optional(),
  when: z.enum(["host", "module", "conflict"]).optional(),
});
export type Step = z.infer<typeof stepSchema>;

/**
 * Checks that step ids are unique and that an operation's steps are adjacent, as a result lists each operation once.
 */
function checkSteps(steps: readonly Step[], context: z.RefinementCtx): void {
  steps.forEach(({ id, operation }, index) => {
    const earlier = steps.slice(0, index);
    if (earlier.some((step) => step.id === id)) {
      context.addIssue({ code: "custom", path: [index, "id"], message: `${id} is used twice` });
    }
    if (earlier.at(-1)?.operation !== operation && earlier.some((step) => step.operation === operation)) {
      const message = `the steps of ${operation} must follow each other`;
      context.addIssue({ code: "custom", path: [index, "operation"], message });
    }
  });
}

const recipeSchema = z.strictObject({
  format: z.literal(1).default(1),
  dependencies: z.enum(["installed", "source"]).default("installed"),
  prelude: z.string().default(""),
  warnings: z.array(pattern).default([]),
  tools: z.record(z.string(), z.string().min(1)).default({}),
  step: z.array(stepSchema).min(1).superRefine(checkSteps),
});

export interface Recipe extends z.infer<typeof recipeSchema> {
  readonly name: string;
  readonly sha256: string;
}

function locate(nameOrFile: string): string {
  if (/[/.]/.test(nameOrFile)) return nameOrFile;
  const shipped = readdirSync(SHIPPED).map((file) => path.basename(file, ".toml"));
  if (shipped.includes(nameOrFile)) return path.join(SHIPPED, `${nameOrFile}.toml`);
  throw new UserError(`unknown recipe ${nameOrFile}; expected ${shipped.join(", ")} or the path of a recipe file`);
}

/** Loads a shipped recipe by name, or a file by its path. */
export async function loadRecipe(nameOrFile: string): Promise<Recipe> {
  const file = locate(nameOrFile);
  const text = readTomlText(file);
  return {
    ...checkToml(file, recipeSchema, readToml(file, text)),
    name: path.basename(file, ".toml"),
    sha256: sha256(text),
  };
}

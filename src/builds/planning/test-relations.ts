import { parseConstraint, satisfies } from "../../build2/constraint.js";
import { nameKey } from "../../build2/name.js";
import { compareVersions, parseVersion } from "../../build2/version.js";
import { forKeys } from "../../platform/db/chunks.js";
import { type PackageSpec, parseSpec, type TestSpec } from "../package-spec.js";
import type { BuildDatabase, Row } from "../tables.js";

function fits(candidate: PackageSpec, { name, constraint }: TestSpec): boolean {
  if (nameKey(candidate.name) !== name) return false;
  return constraint === undefined || satisfies(parseVersion(candidate.version), parseConstraint(constraint));
}

function append(groups: Map<string, PackageSpec[]>, name: string, spec: PackageSpec): void {
  const group = groups.get(name) ?? [];
  groups.set(name, group);
  group.push(spec);
}

/** Which of a tenant's packages are the tests, examples or benchmarks of which. */
export class TestRelations {
  private readonly byName = new Map<string, PackageSpec[]>();
  private readonly byTestName = new Map<string, PackageSpec[]>();

  /** Only `requested` packages can own tests, because the `others` are not built. */
  constructor(requested: readonly PackageSpec[], others: readonly PackageSpec[]) {
    for (const spec of [...requested, ...others]) append(this.byName, nameKey(spec.name), spec);
    for (const spec of requested) for (const test of spec.tests) append(this.byTestName, test.name, spec);
  }

  /** Finds the newest version of the test package that satisfies the constraint. */
  resolve(test: TestSpec): PackageSpec | undefined {
    return this.byName
      .get(test.name)
      ?.filter((candidate) => fits(candidate, test))
      .sort((a, b) => compareVersions(parseVersion(a.version), parseVersion(b.version)))
      .at(-1);
  }

  /** Finds a package that lists `spec` among its tests, and so builds it as a part of its own build. */
  ownerOf(spec: PackageSpec): PackageSpec | undefined {
    return this.byTestName
      .get(nameKey(spec.name))
      ?.find((owner) => nameKey(owner.name) !== nameKey(spec.name) && owner.tests.some((test) => fits(spec, test)));
  }
}

export type PackageRow = Row<"build_packages">;

/** Loads the packages that `specs` list as their tests. */
export function loadTests(
  database: BuildDatabase,
  tenant: string,
  specs: readonly PackageSpec[],
): Promise<PackageRow[]> {
  const packages = database.selectFrom("build_packages").selectAll().where("tenant", "=", tenant);
  const names = specs.flatMap((spec) => spec.tests.map((test) => test.name));
  return forKeys(names, (keys) => packages.where("name_key", "in", keys).execute());
}

/** Loads the test packages of `rows`, and the packages that list one of `rows` as their tests. */
export async function loadRelatives(
  database: BuildDatabase,
  tenant: string,
  rows: readonly PackageRow[],
): Promise<PackageRow[]> {
  const names = rows.map((row) => row.name_key);
  const specs = rows.map((row) => parseSpec(row.spec));
  const owners = await forKeys(names, (keys) => linking(database, tenant, "tests", keys).execute());
  return [...owners, ...(await loadTests(database, tenant, specs))];
}

/** Selects the packages that refer to one of the names. */
export function linking(database: BuildDatabase, tenant: string, kind: "depends" | "tests", names: string[]) {
  const links = database
    .selectFrom("build_links")
    .select("package_id")
    .where("tenant", "=", tenant)
    .where("kind", "=", kind)
    .where("name_key", "in", names);
  return database.selectFrom("build_packages").selectAll().where("id", "in", links);
}

export function relationsOf(rows: readonly PackageRow[]): TestRelations {
  const specs = (isRequested: number): PackageSpec[] =>
    rows.filter((row) => row.is_requested === isRequested).map((row) => parseSpec(row.spec));
  return new TestRelations(specs(1), specs(0));
}

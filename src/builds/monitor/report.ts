import { ANY_TOOLCHAIN } from "../toolchains.js";
import type { Delay } from "./delays.js";

interface ReportStyle {
  /** Whether each build is listed. Otherwise each buildtab line has a count. */
  readonly isFull: boolean;
  /** Whether counts are `DUE/ALL`, which tells of the delays that are left out because they were reported before. */
  readonly hasTotals: boolean;
}

/** Groups delays in their order, and leaves out the groups in which none is due. */
function groupsOf(delays: readonly Delay[], key: "kind" | "toolchain" | "line"): [string, Delay[]][] {
  const groups = new Map<string, Delay[]>();
  for (const delay of delays) {
    const group = groups.get(delay[key]) ?? [];
    groups.set(delay[key], group);
    group.push(delay);
  }
  return [...groups].filter(([, group]) => group.some(({ isDue }) => isDue));
}

function countsOf(delays: readonly Delay[], { hasTotals }: ReportStyle): string {
  const count = (some: readonly Delay[]): string =>
    `${some.filter(({ isDue }) => isDue).length}${hasTotals ? `/${some.length}` : ""}`;
  const custom = delays.filter(({ needsCustomBot }) => needsCustomBot);
  const hasCustom = custom.some(({ isDue }) => isDue || hasTotals);
  return `(${count(delays)}${hasCustom ? ` including ${count(custom)} custom` : ""})`;
}

function* linesOfToolchain(delays: readonly Delay[], style: ReportStyle): Generator<string> {
  for (const [index, [line, group]] of groupsOf(delays, "line").entries()) {
    if (style.isFull && index > 0) yield "";
    yield style.isFull ? `    ${line}` : `    ${line} ${countsOf(group, style)}`;
    for (const { label, needsCustomBot, tenant, isDue } of style.isFull ? group : []) {
      if (isDue) yield `      ${label}${needsCustomBot ? " (custom bot)" : ""}${tenant && ` ${tenant}`}`;
    }
  }
}

/** Lays the report out as upstream's monitor does, so that scripts can read both. It is empty if nothing is due. */
export function* reportLines(delays: readonly Delay[], style: ReportStyle): Generator<string> {
  for (const [kindIndex, [kind, ofKind]] of groupsOf(delays, "kind").entries()) {
    if (kindIndex > 0) yield "";
    yield `Package ${kind} rebuild delays ${countsOf(ofKind, style)}:`;
    for (const [index, [toolchain, group]] of groupsOf(ofKind, "toolchain").entries()) {
      if (index > 0) yield "";
      yield `  ${toolchain === ANY_TOOLCHAIN ? "any toolchain" : toolchain}`;
      yield* linesOfToolchain(group, style);
    }
  }
}

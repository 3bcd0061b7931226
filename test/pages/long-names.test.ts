import { expect, test } from "vitest";
import { startBuildSite } from "../support/builds.js";
import { json, PUBLISHING, publish } from "./packages.js";

test("build requests and lists take upstream's long parameter names", async () => {
  const site = await startBuildSite({ "build-page-entries": 1 });
  await site.queue("t1", ["liba", "libb"]);
  expect(await site.takeAll({}, "&tenant_service_type=ci-github")).toEqual([]);
  for (const type of ["tenant_service_type", "tenant-service-type"])
    await site.report(await site.take({}, `&${type}=ci`));

  const filters = {
    name: "lib[ab]",
    version: "1.0.0",
    toolchain: "public-0.17.0",
    target: "x86_64-*",
    target_config: "linux-gcc",
    package_config: "default",
    result: "success",
  };
  const list = (changes) => json(site, `-/api/builds?${new URLSearchParams({ ...filters, ...changes })}`);
  expect(await list({ page: 1 })).toMatchObject({ total: 2, page: 1 });
  for (const name of Object.keys(filters)) expect((await list({ [name]: "abort" })).total, name).toBe(0);
  expect((await json(site, "-/api/build-configs?class_name=msvc")).total).toBe(1);

  const build = "target_config=linux-gcc&package_config=default&toolchain_name=public&toolchain_version=0.17.0";
  const force = (name, rest) =>
    site.fetch(`@t1/?build-force&package=${name}&version=1.0.0&target=x86_64-linux-gnu&${rest}&reason=flaky`);
  await force("liba", build);
  await force("libb", build.replaceAll("_", "-"));
  expect((await list({ result: "pending" })).total).toBe(2);
});

test("package pages take upstream's long parameter names", async () => {
  const site = await startBuildSite({ ...PUBLISHING, "package-description": 10 });
  for (const version of ["1.0.0", "2.0.0"])
    await publish(site, "liba", version, { description: "A long tale that ends" });
  expect((await json(site, "-/api/packages/liba?query=2.")).versions.total).toBe(1);
  const shows = async (query) => (await (await site.fetch(`liba/1.0.0${query}`)).text()).includes("that ends");
  expect([await shows(""), await shows("?form=full")]).toEqual([false, true]);
});

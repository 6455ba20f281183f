#!/usr/bin/env node
// Stands in for node-gyp in a test's install: compiling takes minutes, and the checkout has done it already.
import { copyFileSync, mkdirSync, readdirSync, readFileSync } from "node:fs";

const { name } = JSON.parse(readFileSync("package.json", "utf8"));
const built = new URL(`../../node_modules/${name}/build/Release/`, import.meta.url);
mkdirSync("build/Release", { recursive: true });
for (const file of readdirSync(built).filter((one) => one.endsWith(".node")))
  copyFileSync(new URL(file, built), `build/Release/${file}`);

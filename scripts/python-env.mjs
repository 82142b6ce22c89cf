// Keeps .cache/venv in step with the Python packages that the interop tests need.
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { main, readIfPresent, root, run } from "./run.mjs";

const venv = join(root, ".cache", "venv");
const python = join(venv, process.platform === "win32" ? "Scripts/python.exe" : "bin/python");
const requirements = join(root, "test", "interop", "requirements.txt");
const installed = join(venv, "installed-requirements.txt");

main(() => {
  const wanted = readFileSync(requirements);
  if (existsSync(python) && readIfPresent(installed)?.equals(wanted)) return;

  console.error("Setting up .cache/venv, which needs Python 3 and its venv module...");
  run("python3", ["-m", "venv", venv]);
  run(python, ["-m", "pip", "install", "--quiet", "--disable-pip-version-check", "-r", requirements]);
  writeFileSync(installed, wanted);
});

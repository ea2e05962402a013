import { execFile } from "node:child_process";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, test } from "vitest";
import { lacks, pythonPath, root } from "./support/needs.js";

const cwd = join(root, "python");
const files = readdirSync(join(cwd, "tests")).filter((name) => /^test_.*\.py$/.test(name));

test.skipIf(lacks("python", "java", "ogrinfo")).each(files)(
  "pytest %s",
  async (file) => {
    const run = promisify(execFile)(pythonPath(), ["-m", "pytest", "-q", "-p", "no:cacheprovider", `tests/${file}`], {
      cwd,
    });
    const { stdout } = await run.catch((error) => expect.fail(error.stdout + error.stderr));
    expect(stdout).toMatch(/\d+ passed/);
  },
  600_000,
);

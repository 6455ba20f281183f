import { linkSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { crc32 } from "node:zlib";
import { fileOf, HOST } from "./catalogue.js";

const KEY_AT = 336 + "\nKEY: ".length;

/** Writes cache files as nginx has written `sample`, since fetching half a million through it would take minutes. */
export function fileWriter(sample) {
  const model = readFileSync(sample);
  const [headerStart, bodyStart] = [model.readUInt16LE(54), model.readUInt16LE(56)];
  return (folder, path) => {
    const key = HOST + path;
    const file = Buffer.concat([model.subarray(0, KEY_AT), Buffer.from(`${key}\n`), model.subarray(headerStart)]);
    file.writeUInt32LE(crc32(key), 48);
    file.writeUInt16LE(headerStart + file.length - model.length, 54);
    file.writeUInt16LE(bodyStart + file.length - model.length, 56);
    writeFileSync(join(folder, fileOf(path)), file, { mode: 0o600 });
  };
}

export function makeLevels(folder) {
  for (let number = 0; number < 4096; number++)
    mkdirSync(join(folder, number.toString(16).padStart(3, "0").replace(/^./, "$&/")), { recursive: true });
}

export const share = (from, to, path) => linkSync(join(from, fileOf(path)), join(to, fileOf(path)));

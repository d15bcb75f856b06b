// Preloaded into two runs of the CLI. Each writes its draft of the file MEET_AT, and renames it once the other has written its own.
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';

const { renameSync } = fs;
const arrivals = `${process.env.MEET_AT}.arrivals`;

fs.renameSync = (from, to) => {
  if (to === process.env.MEET_AT) {
    fs.appendFileSync(arrivals, '.');
    while (fs.statSync(arrivals).size < 2) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10);
  }
  renameSync(from, to);
};
syncBuiltinESMExports();

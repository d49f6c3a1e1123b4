// Stops the program for a second after its first message, as a busy machine may. Input then arrives in that second.
const { write } = process.stderr;

process.stderr.write = (...args) => {
  process.stderr.write = write;
  const written = process.stderr.write(...args);
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1000);
  return written;
};

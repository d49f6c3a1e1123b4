// Preloaded with --import, this stops the process's calendar at CLOCK. SIGUSR2 moves it an hour on.
let now = Date.parse(process.env.CLOCK);
Date.now = () => now;
process.on("SIGUSR2", () => {
  now += 3_600_000;
  console.error(`it is ${new Date(now).toISOString()}`);
});

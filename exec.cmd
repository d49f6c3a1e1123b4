@rem `npm start` begins with `exec`, so that signals reach the service and not a shell. cmd.exe has none, and finds this.
@%*

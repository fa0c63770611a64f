"""One round for every task: the wire, the steps, the client and the server."""

"""Holds the gateway against the servers behind it. docs/performance.md has the results.

Every rule is on, and each request is sent both through the gateway and directly.

- Reads vary in encoding, slashes, dot segments, prefix, query, method, token headers, `Connection`
  header and HTTP version. A reply is a leak if it holds another user's trust or credential, or for
  HEAD has the length of one. The direct leaks are the control.
- Writes also vary in their body, and count if Keystone's database has changed.
- A deletion must have the same status and effect both ways, unless the gateway rejects its target.
- An ordinary request must get the same status, body and headers both ways, apart from `Date`, `Vary`,
  the request id and hop-by-hop headers.
- Every route that Keystone lists is requested with another user's ids, to find those that show a
  stored secret.
"""

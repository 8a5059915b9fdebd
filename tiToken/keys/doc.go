// Package keys holds the keys that sign and verify tokens.
//
// A [Key] is one secret, private key or public key. Make one with [Secret],
// [ParsePEM], [ParsePublicPEM] or [FromSigner]. Three sets of keys let a key be
// replaced while requests run:
//
//   - A [Ring] holds the keys that your code gives it.
//   - A [File] follows a private key file.
//   - A [JWKS] follows a JSON Web Key Set: the public keys that another service
//     publishes, for example with [Handler].
//
// The key decides which algorithms are accepted, and a token never does (RFC 8725,
// section 3.1). Key material cannot be read back, printed or logged.
package keys

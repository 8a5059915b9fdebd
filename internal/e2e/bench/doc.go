// Package bench measures this module beside its Go peers. It is a module of its
// own, so that users never depend on them.
package bench

// Package manual tests what the README and the docs promise: that their code
// compiles, that their links lead somewhere, what the library imports, and,
// with the build tag consumer, that another module can depend on this one.
package manual

// Package stores runs one suite against every revocation store, on real databases.
package stores

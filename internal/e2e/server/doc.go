// Package server tests examples/server as a program, with real databases and a browser.
package server

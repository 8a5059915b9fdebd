// Package routers runs one table of behaviours against gorilla/mux, ServeMux,
// chi, gin and echo. Each router's file holds the recipe that the manual quotes.
package routers

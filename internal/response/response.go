// Package response writes answers in Airflow's form, and adds headers to a handler's answer.
package response

import (
	"encoding/json"
	"net/http"
	"strconv"
)

// Unavailable is the detail of a 503.
const Unavailable = "Authentication is unavailable"

// NoStore keeps a response that carries a token out of caches.
func NoStore(h http.Header) { h.Set("Cache-Control", "no-store") }

// Challenge sets the header that tells a client what to do about a refusal with this status.
func Challenge(h http.Header, status int) {
	switch status {
	case http.StatusUnauthorized:
		h.Set("WWW-Authenticate", "Bearer") // RFC 6750, section 3
	case http.StatusServiceUnavailable:
		h.Set("Retry-After", "5")
	}
}

// JSON answers with an object of one string member.
func JSON(w http.ResponseWriter, status int, name, value string) {
	// With a charset added, the Task SDK would no longer read error bodies.
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	body, _ := json.Marshal(map[string]string{name: value}) // Strings always marshal.
	if _, ok := InFramework(w); ok {
		// gin goes on to the handler if an adapter forgets to abort. At least its output stays here.
		w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	}
	w.WriteHeader(status)
	_, _ = w.Write(body)
}

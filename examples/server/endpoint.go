package main

import (
	"encoding/json"
	"net/http"
)

const maxBodySize = 4 << 20

// An object is a JSON object in a response.
type object map[string]any

// A reply is a response, with no body if body is nil.
type reply struct {
	status int
	body   any
}

// An endpoint returns its reply instead of writing it, so it holds no lock when
// the headers go out and the reissue veto runs.
type endpoint func(*http.Request) reply

func (e endpoint) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	r.Body = http.MaxBytesReader(w, r.Body, maxBodySize)
	out := e(r)
	if out.body == nil {
		w.WriteHeader(out.status)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(out.status)
	_ = json.NewEncoder(w).Encode(out.body) // It fails only if the client has gone.
}

func decode[T any](r *http.Request) (body T, ok bool) {
	err := json.NewDecoder(r.Body).Decode(&body)
	return body, err == nil
}

func failure(status int, reason, message string) reply {
	return reply{status, object{"detail": object{"reason": reason, "message": message}}}
}

func notFound(what string) reply { return failure(http.StatusNotFound, "not_found", what+" not found") }

func badBody(want string) reply {
	return failure(http.StatusUnprocessableEntity, "invalid_request", "The body must be at most 4 MiB of JSON: "+want)
}

func noRoute(*http.Request) reply { return reply{http.StatusNotFound, object{"detail": "Not Found"}} }

package response

import (
	"net/http"
	"reflect"
)

// This file has all the reflection on writers. net/http exports none of its writers'
// types, so only a type's name tells them from others. The tests are in package reissue.

// IsBare reports whether w is the standard library's own, with no wrapper around it.
//
// TestJWTBearerPassesOnAProgramsOwnWriter and TestAnUnknownFrameworkIsToldHowToMountIt need it.
func IsBare(w http.ResponseWriter) bool {
	t := reflect.TypeOf(w)
	return t.Kind() == reflect.Pointer && (t.Elem().PkgPath() == "net/http" || t.Elem().PkgPath() == "net/http/httptest")
}

// TimedOut reports whether an http.TimeoutHandler has answered r, so that nothing written to w goes out.
//
// TestTheAuditTellsOnlyOfTokensThatWentOut needs it.
func TimedOut(w http.ResponseWriter, r *http.Request) bool {
	if r.Context().Err() != nil {
		for layer := range Layers(w) {
			if reflect.TypeOf(layer).String() == "*http.timeoutWriter" {
				return true
			}
		}
	}
	return false
}

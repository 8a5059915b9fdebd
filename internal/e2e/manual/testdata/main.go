// A program of another module, which uses the names that must never change.
package main

import (
	"bytes"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/gorilla/mux"

	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/reissue"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/keys"
)

func main() {
	const id = "0190a1b2-c3d4-7e5f-8a6b-7c8d9e0f1a2b"
	key, err := keys.Secret(bytes.Repeat([]byte("secret, "), 8))
	check(err)
	cfg := tiToken.Config{Key: key}
	gen, err := tiToken.NewGenerator(cfg)
	check(err)
	val, err := tiToken.NewValidator(cfg)
	check(err)

	heartbeat := http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		tok, ok := tiToken.FromContext(req.Context())
		fmt.Fprint(w, tok.ID().Version(), " ", ok)
	})
	r := mux.NewRouter()
	r.Use(middleware.JWTBearer(val), reissue.ReissueMiddleware(gen))
	r.Handle("/task-instances/{task_instance_id}/heartbeat", middleware.RequireAuth("ti:self")(heartbeat))

	for _, scope := range []tiToken.Scope{tiToken.ScopeExecution, tiToken.ScopeWorkload} {
		raw, err := gen.Generate(tiToken.Claims{Subject: id, Scope: scope})
		check(err)
		req, rec := httptest.NewRequest(http.MethodPut, "/task-instances/"+id+"/heartbeat", nil), httptest.NewRecorder()
		req.Header.Set("Authorization", "Bearer "+raw)
		r.ServeHTTP(rec, req)
		fmt.Println(rec.Code, rec.Body)
	}
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

package middleware_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/gorilla/mux"

	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/reissue"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/keys"
)

const (
	ownTask   = "0190a1b2-c3d4-7e5f-8a6b-7c8d9e0f1a2b"
	otherTask = "0190a1b2-0000-7000-8000-000000000000"
)

func Example() {
	secret := []byte(strings.Repeat("Use random bytes. ", 4))

	key, err := keys.Secret(secret) // or keys.ParsePEM
	check(err)
	cfg := tiToken.Config{Key: key} // zero values are Airflow's defaults
	gen, err := tiToken.NewGenerator(cfg)
	check(err)
	val, err := tiToken.NewValidator(cfg)
	check(err)

	heartbeat := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		tok, _ := tiToken.FromContext(r.Context())
		fmt.Fprint(w, tok.ID())
	})

	r := mux.NewRouter()
	r.Use(middleware.JWTBearer(val), reissue.ReissueMiddleware(gen))
	r.Handle("/task-instances/{task_instance_id}/heartbeat", middleware.RequireAuth("ti:self")(heartbeat))

	show(r, gen, tiToken.Claims{Subject: ownTask}, "/task-instances/"+ownTask+"/heartbeat")
	show(r, gen, tiToken.Claims{Subject: otherTask}, "/task-instances/"+ownTask+"/heartbeat")
	// Output:
	// 200 0190a1b2-c3d4-7e5f-8a6b-7c8d9e0f1a2b
	// 403 {"detail":"Token subject does not match task instance ID"}
}

func Example_serveMux() {
	gen, val := setUp()
	run, heartbeat := hello, hello

	api := http.NewServeMux()
	api.Handle("PATCH /task-instances/{task_instance_id}/run",
		middleware.RequireAuth("token:workload", "ti:self")(reissue.Exchange(gen)(run)))
	api.Handle("PUT /task-instances/{task_instance_id}/heartbeat",
		middleware.RequireAuth("ti:self")(heartbeat))
	handler := middleware.JWTBearer(val)(reissue.ReissueMiddleware(gen)(api))

	rec := httptest.NewRecorder()
	handler.ServeHTTP(rec, httptest.NewRequest(http.MethodGet, "/anything", nil))
	fmt.Println(rec.Code, rec.Body)
	// Output: 401 {"detail":"Missing auth token"}
}

func ExampleVocabulary() {
	gen, val := setUp()

	words := middleware.Vocabulary{
		TokenTypes: []tiToken.Scope{"trigger"},
		SelfChecks: []middleware.SelfCheck{{Scope: "tr:self", Variable: "trigger_id", Noun: "trigger ID"}},
	}
	api := http.NewServeMux()
	api.Handle("/triggers/{trigger_id}", words.RequireAuth("only:trigger", "tr:self")(hello))

	handler := middleware.JWTBearer(val)(api)
	show(handler, gen, tiToken.Claims{Subject: ownTask, Scope: "trigger"}, "/triggers/"+ownTask)
	show(handler, gen, tiToken.Claims{Subject: ownTask}, "/triggers/"+ownTask)
	// Output:
	// 200 hello
	// 403 {"detail":"Token type 'execution' not allowed for this endpoint. Allowed types: trigger"}
}

func ExampleAuthorize() {
	gen, val := setUp()
	getConnection := hello

	owner := func(_ context.Context, connID string) (team string, err error) {
		return map[string]string{"pg_payroll": "finance"}[connID], nil
	}
	mayRead := middleware.Authorize(
		middleware.Grant("connections:read", "connection_id"),
		middleware.Team("connection_id", owner),
	)
	api := http.NewServeMux()
	api.Handle("/connections/{connection_id}", middleware.RequireAuth()(mayRead(getConnection)))
	handler := middleware.JWTBearer(val, middleware.WithStrictGrants())(api)

	claims := tiToken.Claims{Subject: ownTask, Team: "sales", Grants: tiToken.Grants{"connections:read": {"pg_*"}}}
	for _, id := range []string{"pg_shared", "pg_payroll", "aws"} {
		show(handler, gen, claims, "/connections/"+id)
	}
	show(handler, gen, tiToken.Claims{Subject: ownTask}, "/connections/pg_shared") // as Airflow issues it, with no grants
	// Output:
	// 200 hello
	// 403 {"detail":"Token does not have access to this resource"}
	// 403 {"detail":"Token does not have access to this resource"}
	// 403 {"detail":"Token does not have access to this resource"}
}

func ExampleInProcess() {
	_, val := setUp()
	handler := middleware.JWTBearer(val)(middleware.RequireAuth()(hello))

	client := &http.Client{Transport: middleware.InProcess(handler)}
	resp, err := client.Get("http://in-process/variables/region")
	check(err)
	defer resp.Body.Close()

	body, err := io.ReadAll(resp.Body)
	check(err)
	fmt.Println(resp.StatusCode, string(body))
	// Output: 200 hello
}

var hello = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "hello") })

func setUp() (*tiToken.Generator, *tiToken.Validator) {
	key, err := keys.Secret([]byte(strings.Repeat("Use random bytes. ", 4)))
	check(err)
	gen, err := tiToken.NewGenerator(tiToken.Config{Key: key})
	check(err)
	val, err := tiToken.NewValidator(tiToken.Config{Key: key})
	check(err)
	return gen, val
}

func show(h http.Handler, gen *tiToken.Generator, claims tiToken.Claims, path string) {
	token, err := gen.Generate(claims)
	check(err)
	req, rec := httptest.NewRequest(http.MethodGet, path, nil), httptest.NewRecorder()
	req.Header.Set("Authorization", "Bearer "+token)
	h.ServeHTTP(rec, req)
	fmt.Println(rec.Code, rec.Body)
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

package route_test

import (
	"fmt"
	"log"
	"net/http"
	"strings"

	"github.com/gorilla/mux"

	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/reissue"
	"github.com/execauth/execauth/route"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/keys"
)

func Example() {
	key, err := keys.Secret([]byte(strings.Repeat("Use random bytes. ", 4)))
	check(err)
	gen, err := tiToken.NewGenerator(tiToken.Config{Key: key})
	check(err)
	val, err := tiToken.NewValidator(tiToken.Config{Key: key})
	check(err)
	h := http.NotFoundHandler()
	health, run, heartbeat, runCallback := h, h, h, h

	r := mux.NewRouter()
	root := route.New(r, middleware.JWTBearer(val), reissue.ReissueMiddleware(gen)).Group("/execution")
	root.Public("GET", "/health", health)

	ti := root.Group("/task-instances/{task_instance_id}")
	ti.Handle("PATCH", "/run", reissue.Exchange(gen)(run), "token:workload")
	ti.Handle("PUT", "/heartbeat", heartbeat)

	root.Handle("PATCH", "/callbacks/{callback_id}/run", reissue.Exchange(gen)(runCallback), "only:callback")

	routes, err := route.List(r) // an error if any route has no policy
	check(err)
	for _, each := range routes {
		fmt.Println(each)
	}
	// Output:
	// GET /execution/health public
	// PATCH /execution/task-instances/{task_instance_id}/run token:execution token:workload ti:self
	// PUT /execution/task-instances/{task_instance_id}/heartbeat token:execution ti:self
	// PATCH /execution/callbacks/{callback_id}/run token:callback cb:self
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

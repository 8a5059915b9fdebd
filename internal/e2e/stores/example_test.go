package stores

import (
	"context"
	"database/sql"
	"fmt"
	"log"
	"time"

	"github.com/execauth/execauth/middleware/rest/revoke"
)

func Example() {
	ctx := context.Background()
	db, err := sql.Open("sqlite", ":memory:")
	check(err)
	defer db.Close()

	store, err := revoke.NewSQL(db, revoke.SQLite)
	check(err)
	check(store.CreateTable(ctx))

	check(store.Revoke(ctx, "0123456789abcdef0123456789abcdef", time.Now().Add(time.Hour)))
	fmt.Println(store.IsRevoked(ctx, "0123456789abcdef0123456789abcdef"))
	// Output: true <nil>
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

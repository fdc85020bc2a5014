// Serves Google's in-memory fake of Pub/Sub at the address given as the only argument.
package main

import (
	"log"
	"os"

	"cloud.google.com/go/pubsub/v2/pstest"
)

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: pubsub HOST:PORT")
	}
	pstest.NewServerWithAddress(os.Args[1])
	select {}
}

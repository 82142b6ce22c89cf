// franz-go as a test client. ../kafka-clients/scripted.ts describes the commands.
package main

import (
	"context"
	"encoding/json"
	"io"
	"log"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"
)

type record struct {
	Partition int32        `json:"partition"`
	Offset    int64        `json:"offset"`
	Timestamp int64        `json:"timestamp"`
	Key       *string      `json:"key"`
	Value     *string      `json:"value"`
	Headers   [][2]*string `json:"headers"`
}

type object = map[string]any

var request struct {
	Command, Bootstrap, Topic, Group string
	Config                           map[string]string
	Settings                         map[string]*string
	Records, Later                   []record
	Partitions                       int
	Offset, Timestamp                int64
}

var ctx = context.Background()

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func emit(kind string, value any) {
	check(json.NewEncoder(os.Stdout).Encode(object{kind: value}))
}

func text(data []byte) *string {
	if data == nil {
		return nil
	}
	return kadm.StringPtr(string(data))
}

func bytes(text *string) []byte {
	if text == nil {
		return nil
	}
	return []byte(*text)
}

func emitRecord(each *kgo.Record) {
	headers := [][2]*string{}
	for _, header := range each.Headers {
		headers = append(headers, [2]*string{&header.Key, text(header.Value)})
	}
	emit("record", record{each.Partition, each.Offset, each.Timestamp.UnixMilli(), text(each.Key), text(each.Value), headers})
}

// connect turns the Java client's settings into franz-go's options.
func connect(options ...kgo.Opt) *kgo.Client {
	options = append(options, kgo.SeedBrokers(strings.Split(request.Bootstrap, ",")...),
		kgo.WithLogger(kgo.BasicLogger(os.Stderr, kgo.LogLevelWarn, nil)))
	for name, value := range request.Config {
		switch name {
		case "compression.type":
			options = append(options, kgo.ProducerBatchCompression(map[string]kgo.CompressionCodec{
				"gzip": kgo.GzipCompression(), "snappy": kgo.SnappyCompression(),
				"lz4": kgo.Lz4Compression(), "zstd": kgo.ZstdCompression(),
			}[value]))
		case "transactional.id":
			options = append(options, kgo.TransactionalID(value))
		case "enable.idempotence":
			if value != "true" {
				options = append(options, kgo.DisableIdempotentWrite())
			}
		case "group.instance.id":
			options = append(options, kgo.InstanceID(value))
		default:
			log.Fatal("unknown setting ", name)
		}
	}
	return must(kgo.NewClient(options...))
}

func produce() {
	client := connect(kgo.RecordPartitioner(kgo.ManualPartitioner()))
	defer client.Close()
	if request.Config["transactional.id"] != "" {
		check(client.BeginTransaction())
	}
	send(client, request.Records)
	if request.Later != nil {
		emit("paused", true)
		must(io.Copy(io.Discard, os.Stdin))
		send(client, request.Later)
	}
}

func send(client *kgo.Client, given []record) {
	var records []*kgo.Record
	for _, each := range given {
		made := &kgo.Record{Topic: request.Topic, Partition: each.Partition, Timestamp: time.UnixMilli(each.Timestamp),
			Key: bytes(each.Key), Value: bytes(each.Value)}
		for _, header := range each.Headers {
			made.Headers = append(made.Headers, kgo.RecordHeader{Key: *header[0], Value: bytes(header[1])})
		}
		records = append(records, made)
	}
	check(client.ProduceSync(ctx, records...).FirstErr())
}

func read() {
	client := connect(kgo.ConsumePartitions(map[string]map[int32]kgo.Offset{request.Topic: {0: kgo.NewOffset().AtStart()}}))
	defer client.Close()
	end := must(kadm.NewClient(client).ListEndOffsets(ctx, request.Topic))[request.Topic][0]
	check(end.Err)
	for next := int64(0); next < end.Offset; {
		fetches := client.PollFetches(ctx)
		check(fetches.Err())
		for _, each := range fetches.Records() {
			emitRecord(each)
			next = each.Offset + 1
		}
	}
}

func join() {
	report := func(kind string) func(context.Context, *kgo.Client, map[string][]int32) {
		return func(_ context.Context, _ *kgo.Client, partitions map[string][]int32) {
			emit(kind, append([]int32{}, partitions[request.Topic]...))
		}
	}
	client := connect(kgo.ConsumerGroup(request.Group), kgo.ConsumeTopics(request.Topic),
		kgo.OnPartitionsAssigned(report("assigned")), kgo.OnPartitionsLost(report("revoked")),
		kgo.OnPartitionsRevoked(func(_ context.Context, client *kgo.Client, partitions map[string][]int32) {
			// This hook replaces the one that commits.
			if err := client.CommitUncommittedOffsets(ctx); err != nil {
				log.Print(err)
			}
			report("revoked")(ctx, client, partitions)
		}))
	defer client.Close()
	running, stop := context.WithCancel(ctx)
	go func() {
		must(io.Copy(io.Discard, os.Stdin))
		stop()
	}()
	for {
		fetches := client.PollFetches(running)
		fetches.EachRecord(emitRecord)
		if running.Err() != nil {
			return
		}
		check(fetches.Err())
	}
}

func administer(admin *kadm.Client) any {
	topic, group := request.Topic, request.Group
	switch request.Command {
	case "createTopic":
		must(admin.CreateTopic(ctx, int32(request.Partitions), -1, request.Settings, topic))
	case "describeTopic":
		var partitions []object
		for _, each := range must(admin.ListTopics(ctx))[topic].Partitions.Sorted() {
			partitions = append(partitions, object{"leader": each.Leader, "replicas": each.Replicas})
		}
		return partitions
	case "settings":
		described := must(admin.DescribeTopicConfigs(ctx, topic))[0]
		check(described.Err)
		settings := object{}
		for _, each := range described.Configs {
			settings[each.Key] = each.Value
		}
		return settings
	case "alterTopic":
		var changes []kadm.AlterConfig
		for name, value := range request.Settings {
			changes = append(changes, kadm.AlterConfig{Op: kadm.SetConfig, Name: name, Value: value})
		}
		check(must(admin.AlterTopicConfigs(ctx, changes, topic))[0].Err)
	case "growTopic":
		check(must(admin.UpdatePartitions(ctx, request.Partitions, topic)).Error())
	case "deleteTopic":
		must(admin.DeleteTopic(ctx, topic))
	case "deleteRecords":
		deleted := must(admin.DeleteRecords(ctx, kadm.OffsetsList{{Topic: topic, At: request.Offset}}.Offsets()))[topic][0]
		return must(deleted.LowWatermark, deleted.Err)
	case "offsetAt":
		found := must(admin.ListOffsetsAfterMilli(ctx, request.Timestamp, topic))[topic][0]
		return must(found.Offset, found.Err)
	case "describeGroup":
		members, offsets := [][]int32{}, map[int32]int64{}
		described := must(admin.DescribeGroups(ctx, group))[group]
		for _, member := range must(described.Members, described.Err) {
			assigned, _ := member.Assigned.AsConsumer()
			members = append(members, slices.Sorted(slices.Values(assigned.Topics[0].Partitions)))
		}
		must(admin.FetchOffsets(ctx, group)).Each(func(each kadm.OffsetResponse) {
			offsets[each.Partition] = must(each.At, each.Err)
		})
		return object{"listed": slices.Contains(must(admin.ListGroups(ctx)).Groups(), group), "members": members, "offsets": offsets}
	case "deleteGroup":
		must(admin.DeleteGroup(ctx, group))
	default:
		log.Fatal("unknown command ", request.Command)
	}
	return nil
}

func main() {
	check(json.NewDecoder(os.Stdin).Decode(&request))
	var result any
	if work, found := map[string]func(){"produce": produce, "read": read, "join": join}[request.Command]; found {
		work()
	} else {
		result = administer(kadm.NewClient(connect()))
	}
	emit("result", result)
}

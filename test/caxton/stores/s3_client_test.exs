defmodule Caxton.Stores.S3ClientTest do
  use Caxton.Case, async: true

  alias Caxton.Stores.S3

  # The examples of "Signature Calculations for the Authorization Header" in the Amazon S3 API reference.
  @credentials %{
    access_key_id: "AKIAIOSFODNN7EXAMPLE",
    secret_access_key: "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY"
  }

  test "signs as in AWS's published examples" do
    put = [
      {"date", "Fri, 24 May 2013 00:00:00 GMT"},
      {"x-amz-storage-class", "REDUCED_REDUNDANCY"}
    ]

    for {method, path, headers, body, signature} <- [
          {:get, "/test.txt", [{"range", "bytes=0-9"}], "",
           "f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41"},
          {:put, "/test%24file.text", put, "Welcome to Amazon S3.",
           "98ad721746da40c64f1a55b78f14c238d841ea1380cd77a1b5971af0ece108bd"},
          {:get, "/?max-keys=2&prefix=J", [], "",
           "34b48302e7b5fa45bde8084f4b7868a86f0a534bc59db6670ed5711ef69dc6f7"}
        ] do
      uri = URI.parse("https://examplebucket.s3.amazonaws.com" <> path)

      [{"authorization", header} | _] =
        S3.Signature.sign(
          method,
          uri,
          headers,
          body,
          @credentials,
          "us-east-1",
          ~U[2013-05-24 00:00:00Z]
        )

      assert header =~ "Credential=AKIAIOSFODNN7EXAMPLE/20130524/us-east-1/s3/aws4_request,"
      assert String.ends_with?(header, "Signature=#{signature}")
    end
  end

  @tag :tmp_dir
  test "talks only to a server whose certificate it trusts, for that name", %{tmp_dir: folder} do
    key = [key: {:namedCurve, :secp256r1}, digest: :sha256]
    name = {:Extension, {2, 5, 29, 17}, false, [dNSName: ~c"localhost"]}

    chains =
      for _ <- 1..2,
          do: :public_key.pkix_test_data(%{root: key, peer: [extensions: [name]] ++ key})

    {:ok, listener} = :ssl.listen(0, [ip: {127, 0, 0, 1}, active: false] ++ hd(chains))
    {:ok, {_address, port}} = :ssl.sockname(listener)

    serve = fn ->
      with {:ok, socket} <- :ssl.transport_accept(listener),
           {:ok, socket} <- :ssl.handshake(socket),
           {:ok, _} <- :ssl.recv(socket, 0),
           do:
             :ssl.send(
               socket,
               "HTTP/1.1 404 No\r\nconnection: close\r\ncontent-length: 37\r\n\r\n" <>
                 "<Error><Code>NoSuchKey</Code></Error>"
             )
    end

    start_supervised!({Task, fn -> Stream.run(Stream.repeatedly(serve)) end})

    [trusted, stranger] =
      for {chain, index} <- Enum.with_index(chains) do
        tap(
          Path.join(folder, "#{index}.pem"),
          &File.write!(
            &1,
            :public_key.pem_encode(
              for der <- chain[:cacerts], do: {:Certificate, der, :not_encrypted}
            )
          )
        )
      end

    retrieve = fn host, authorities ->
      opts = [
        bucket: "b",
        endpoint: "https://#{host}:#{port}",
        cacertfile: authorities,
        credentials: fn -> @credentials end
      ]

      start_supervised!({Caxton.Store, name: store = unique_atom("store"), store: {S3, opts}})
      Caxton.Store.retrieve(store, "k")
    end

    assert retrieve.("localhost", trusted) == {:ok, nil}

    for {host, authorities} <- [{"localhost", stranger}, {"127.0.0.1", trusted}] do
      assert {:error, %{detail: detail}} = retrieve.(host, authorities)
      assert detail =~ "TLS failed"
    end
  end
end

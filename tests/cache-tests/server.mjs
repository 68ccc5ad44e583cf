// Starts the server of http-cache-tests on a free loopback port. Left alone, it listens everywhere.
// Usage: node server.mjs PACKAGE_DIRECTORY
import net from 'node:net'

const listen = net.Server.prototype.listen
net.Server.prototype.listen = function () {
  return listen.call(this, 0, '127.0.0.1')
}
Object.assign(process.env, { npm_config_protocol: 'http', npm_config_port: '0', npm_config_pidfile: '/dev/null' })
process.stdin.on('end', () => process.exit()).resume()
await import(`${process.argv[2]}/server/server.mjs`)
